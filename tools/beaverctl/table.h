#pragma once

#include <string>
#include <vector>

#include "common/text.h"

namespace beaver::ctl {

// Text in aligned columns. An empty cell shows as "-", and a column with only those is left out.
class Table {
 public:
  // A heading that starts with '>' aligns its column to the right.
  explicit Table(std::vector<std::string> headings) : rows_{std::move(headings)} {}

  void Add(std::vector<std::string> row) { rows_.push_back(std::move(row)); }

  // Empty if there are no rows.
  std::string ToString() const;

 private:
  std::vector<std::vector<std::string>> rows_;
};

// Joins the parts that are not empty, with a blank line between them.
std::string Paragraphs(const std::vector<std::string>& parts);

}  // namespace beaver::ctl
