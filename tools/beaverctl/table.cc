#include "tools/beaverctl/table.h"

#include <fmt/core.h>

#include <algorithm>

namespace beaver::ctl {

std::string Table::ToString() const {
  if (rows_.size() == 1) return "";
  std::vector<std::string> lines(rows_.size());
  for (size_t column = 0; column < rows_.front().size(); ++column) {
    std::vector<std::string> cells;
    cells.reserve(rows_.size());
    for (const auto& row : rows_) {
      cells.push_back(row[column].empty() ? "-" : Printable(row[column]));
    }
    if (std::all_of(cells.begin() + 1, cells.end(), [](const auto& cell) { return cell == "-"; })) {
      continue;
    }
    const bool right = cells.front().starts_with('>');
    if (right) cells.front().erase(0, 1);
    const size_t width = std::ranges::max(cells, {}, &std::string::size).size();
    for (size_t i = 0; i < cells.size(); ++i) {
      lines[i] += right ? fmt::format("{:>{}}  ", cells[i], width)
                        : fmt::format("{:<{}}  ", cells[i], width);
    }
  }
  std::string text;
  for (const std::string& line : lines) {
    text += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return text;
}

std::string Paragraphs(const std::vector<std::string>& parts) {
  std::string text;
  for (const std::string& part : parts) {
    if (!part.empty()) text += (text.empty() ? "" : "\n") + part;
  }
  return text;
}

}  // namespace beaver::ctl
