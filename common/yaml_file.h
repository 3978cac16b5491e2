// Strict reading of the YAML files that users write.
//
// The file remembers its first error, as "name:line: cause". From then on every accessor returns
// an empty value, so a reader is written straight through and checks status() once at the end.
#pragma once

#include <yaml-cpp/node/node.h>

#include <initializer_list>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/files.h"

namespace beaver {

class YamlFile;

// One value in a file, which must outlive it.
class YamlValue {
 public:
  // Requires a mapping whose keys are all among `known`, each at most once.
  void ExpectKeys(std::initializer_list<std::string_view> known) const;
  std::optional<YamlValue> Find(std::string_view key) const;
  YamlValue Get(std::string_view key) const;  // A key that must be there.

  // A list. A key with nothing after it is an empty one.
  std::vector<YamlValue> Items(size_t limit) const;
  std::vector<std::string> Strings(size_t limit) const;
  // The same, but a single value stands for a list of one.
  std::vector<YamlValue> ZeroOrMore(size_t limit) const;
  std::vector<YamlValue> OneOrMore(size_t limit) const;

  bool IsScalar() const;
  std::string String() const;
  bool Boolean() const;
  uint64_t Integer(uint64_t min, uint64_t max) const;
  Nanos Duration(Nanos min, Nanos max) const;
  size_t Choice(const std::vector<std::string_view>& choices) const;  // Its index.

  template <typename T>
  T Parse(StatusOr<T> (*parse)(std::string_view)) const {
    StatusOr<T> value = parse(String());
    if (value.ok()) return *std::move(value);
    Fail(fmt::format("{}: {}", label_, Message(value.status())));
    return T{};
  }

  void Fail(std::string_view cause) const;
  int line() const { return line_; }

 private:
  friend class YamlFile;

  YamlValue(YamlFile& file, const YAML::Node& node, std::string label, int line);
  bool failed() const;

  YamlFile* file_;
  std::shared_ptr<const YAML::Node> node_;  // Assigning to a YAML::Node would edit the document.
  std::string label_;
  int line_;
};

// A parsed file, and its first error.
class YamlFile {
 public:
  // `name` appears in errors.
  YamlFile(std::string name, const std::string& text);
  explicit YamlFile(const Path& path);
  YamlFile(const YamlFile&) = delete;
  YamlFile& operator=(const YamlFile&) = delete;

  const YamlValue& root() const { return root_; }
  const Status& status() const { return status_; }

 private:
  friend class YamlValue;

  void Load(const std::string& text);
  void Fail(int line, std::string_view cause);

  std::string name_;
  Status status_;
  YamlValue root_;
};

// `text` as a quoted YAML scalar.
std::string YamlString(std::string_view text);

}  // namespace beaver
