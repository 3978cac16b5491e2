#include "common/yaml_file.h"

#include <fmt/ranges.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <set>
#include <sstream>

#include "common/numbers.h"

namespace beaver {
namespace {

constexpr size_t kDeepestNesting = 32;
constexpr size_t kMostValues = 1'500'000;
constexpr size_t kMostEntries = 65'536;  // In one list or mapping.

std::string TooDeep() {
  return fmt::format("lists and mappings are nested more than {} deep", kDeepestNesting);
}

std::string TooLong() {
  return fmt::format("a list or mapping has more than {} entries", kMostEntries);
}

// Returns where the quoted text or comment that starts at `at` ends. Otherwise `at`.
size_t SkipText(const std::string& text, size_t at, char last_sign) {
  const char c = text[at];
  if (c == '#' && (at == 0 || std::isspace(static_cast<unsigned char>(text[at - 1])) != 0))
    return std::min(text.find('\n', at), text.size()) - 1;
  if ((c != '"' && c != '\'') ||
      std::string_view("\n[{,:-").find(last_sign) == std::string_view::npos)
    return at;
  for (++at; at < text.size() && text[at] != c && text[at] != '\n'; ++at) {
    if (c == '"' && text[at] == '\\') ++at;
  }
  return std::min(at, text.size() - 1) - (at < text.size() && text[at] == '\n' ? 1 : 0);
}

// The library takes hundreds of bytes for each value, and reads all of a list in brackets before it
// reports any of it. So this looks first. The count of values does not depend on telling text from
// signs, which it does only roughly.
std::optional<std::pair<int, std::string>> FindExcess(const std::string& text) {
  const auto line_of = [&](size_t at) {
    return 1 + static_cast<int>(std::count(&text[0], &text[at], '\n'));
  };
  std::vector<size_t> commas;  // In each open bracket.
  char last_sign = '\n';
  for (size_t at = 0; at < text.size(); ++at) {
    const size_t start = std::exchange(at, SkipText(text, at, last_sign));
    const char c = text[start];
    if ((c == '[' || c == '{') &&
        (!commas.empty() || std::string_view("\n:-").find(last_sign) != std::string_view::npos))
      commas.push_back(0);
    if ((c == ']' || c == '}') && !commas.empty()) commas.pop_back();
    if (commas.size() > kDeepestNesting) return {{line_of(at), TooDeep()}};
    if (c == ',' && !commas.empty() && ++commas.back() > kMostEntries)
      return {{line_of(at), TooLong()}};
    if (c != ' ' && c != '\t' && c != '\r') last_sign = c;
  }
  size_t values = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    const bool before_space =
        at + 1 == text.size() || std::isspace(static_cast<unsigned char>(text[at + 1])) != 0;
    if (std::string_view(before_space ? "[{,:-?" : "[{,").find(text[at]) !=
            std::string_view::npos &&
        ++values > kMostValues)
      return {{line_of(at), fmt::format("the file has more than {} values", kMostValues)}};
  }
  return std::nullopt;
}

// Notes where a document's content starts. YAML::Load would silently skip a second document, and
// YAML::LoadAll never returns on some malformed input.
class ContentFinder : public YAML::EventHandler {
 public:
  using Mark = const YAML::Mark&;
  using Text = const std::string&;
  using Style = YAML::EmitterStyle::value;

  void OnDocumentStart(Mark /*mark*/) override { line.reset(); }
  void OnDocumentEnd() override {}
  void OnNull(Mark mark, YAML::anchor_t /*anchor*/) override { Count(mark); }
  void OnAlias(Mark mark, YAML::anchor_t /*anchor*/) override { Found(mark); }
  void OnScalar(Mark mark, Text /*tag*/, YAML::anchor_t /*anchor*/, Text /*value*/) override {
    Found(mark);
  }
  void OnSequenceStart(Mark mark, Text /*tag*/, YAML::anchor_t /*anchor*/, Style /*s*/) override {
    Enter(mark, kMostEntries);
  }
  void OnSequenceEnd() override { room_.pop_back(); }
  void OnMapStart(Mark mark, Text /*tag*/, YAML::anchor_t /*anchor*/, Style /*style*/) override {
    Enter(mark, 2 * kMostEntries);
  }
  void OnMapEnd() override { room_.pop_back(); }

  std::optional<int> line;

 private:
  void Count(Mark mark) {
    if (!room_.empty() && room_.back()-- == 0) throw YAML::ParserException(mark, TooLong());
  }
  void Found(Mark mark) {
    line = line.value_or(mark.line + 1);
    Count(mark);
  }
  void Enter(Mark mark, size_t values) {
    Found(mark);
    room_.push_back(values);
    if (room_.size() > kDeepestNesting) throw YAML::ParserException(mark, TooDeep());
  }

  std::vector<size_t> room_;  // For further values, in each open list or mapping.
};

std::optional<int> LineOfSecondDocument(const std::string& text) {
  constexpr int kDocumentsToLookAt = 16;
  std::istringstream stream(text);
  YAML::Parser parser(stream);
  ContentFinder finder;
  for (int i = 0; i < kDocumentsToLookAt && parser.HandleNextDocument(finder); ++i) {
    if (i > 0 && finder.line) return finder.line;
  }
  return std::nullopt;
}

// Names what editors, word processors and web pages leave in a file, and YAML has no use for.
std::optional<std::pair<int, std::string_view>> FindStrayCharacters(const std::string& text) {
  if (text.find('\0') != std::string::npos) return std::nullopt;  // UTF-16, where bytes mislead.
  const bool json = text.starts_with('{');
  std::istringstream stream(text);
  std::string line;
  for (int number = 1; std::getline(stream, line); ++number) {
    if (line.find('\r') < line.find_last_not_of('\r') + 1) {
      return {{number, "lines end in a bare carriage return; save the file with LF"}};
    }
    const size_t content = line.find_first_not_of(" \t\r");
    if (content == std::string::npos || line[content] == '#') continue;
    if (line.find('\t') < content && !json) {
      return {{number, "this line is indented with a tab; use spaces"}};
    }
    if (line.starts_with("```")) return {{number, "this line is a Markdown fence; remove it"}};
    if (line.find("\xc2\xa0") < line.find_first_of("#\"'")) {
      return {{number, "this line has a no-break space; use plain spaces"}};
    }
  }
  return std::nullopt;
}

}  // namespace

YamlValue::YamlValue(YamlFile& file, const YAML::Node& node, std::string label, int line)
    : file_(&file),
      node_(std::make_shared<YAML::Node>(node)),
      label_(std::move(label)),
      line_(line) {}

bool YamlValue::failed() const { return !file_->status_.ok(); }

void YamlValue::Fail(std::string_view cause) const { file_->Fail(line_, cause); }

void YamlValue::ExpectKeys(std::initializer_list<std::string_view> known) const {
  if (!node_->IsMap()) {
    Fail(fmt::format("{} must be a mapping, with keys among: {}", label_, fmt::join(known, ", ")));
    return;
  }
  std::set<std::string> seen;
  for (const auto& entry : *node_) {
    const std::string& key = entry.first.Scalar();
    const int line = entry.first.Mark().line + 1;
    if (std::ranges::find(known, key) == known.end()) {
      file_->Fail(line, fmt::format("unknown key {} in {}; the keys are: {}", Quoted(key), label_,
                                    fmt::join(known, ", ")));
    } else if (!seen.insert(key).second) {
      file_->Fail(line, fmt::format("key {} appears twice", Quoted(key)));
    }
    if (failed()) return;
  }
}

std::optional<YamlValue> YamlValue::Find(std::string_view key) const {
  if (failed() || !node_->IsMap()) return std::nullopt;
  for (const auto& entry : *node_) {
    if (entry.first.Scalar() == key) {
      return YamlValue(*file_, entry.second, std::string(key), entry.first.Mark().line + 1);
    }
  }
  return std::nullopt;
}

YamlValue YamlValue::Get(std::string_view key) const {
  if (auto value = Find(key)) return *std::move(value);
  Fail(fmt::format("{} needs the key {}", label_, Quoted(key)));
  return {*file_, YAML::Node(), std::string(key), line_};
}

std::vector<YamlValue> YamlValue::Items(size_t limit) const {
  if (node_->IsNull()) return {};
  if (!node_->IsSequence()) Fail(fmt::format("{} must be a list", label_));
  if (node_->size() > limit) {
    Fail(fmt::format("{} has {} entries; the limit is {}", label_, node_->size(), limit));
  }
  if (failed()) return {};
  std::vector<YamlValue> items;
  for (const YAML::Node& item : *node_) {
    items.push_back({*file_, item, "an entry of " + label_, item.Mark().line + 1});
  }
  return items;
}

std::vector<std::string> YamlValue::Strings(size_t limit) const {
  std::vector<std::string> strings;
  for (const YamlValue& item : Items(limit)) strings.push_back(item.String());
  return strings;
}

std::vector<YamlValue> YamlValue::ZeroOrMore(size_t limit) const {
  return node_->IsScalar() ? std::vector{*this} : Items(limit);
}

std::vector<YamlValue> YamlValue::OneOrMore(size_t limit) const {
  std::vector<YamlValue> items = ZeroOrMore(limit);
  if (items.empty()) Fail(fmt::format("{} has no value", label_));
  return items;
}

bool YamlValue::IsScalar() const { return !failed() && node_->IsScalar(); }

std::string YamlValue::String() const {
  if (node_->IsNull()) Fail(fmt::format("{} has no value", label_));
  if (!node_->IsScalar()) Fail(fmt::format("{} must be one value, not a list or mapping", label_));
  return failed() ? "" : node_->Scalar();
}

bool YamlValue::Boolean() const {
  const std::string text = String();
  bool value = false;
  if (!YAML::convert<bool>::decode(*node_, value)) {
    Fail(fmt::format("{} must be true or false, not {}", label_, Quoted(text)));
  }
  return value;
}

uint64_t YamlValue::Integer(uint64_t min, uint64_t max) const {
  const std::string text = String();
  const auto value = ParseUnsigned(text);
  if (value && *value >= min && *value <= max) return *value;
  Fail(fmt::format("{} must be a whole number from {} to {}, not {}", label_, min, max,
                   Quoted(text)));
  return min;
}

Nanos YamlValue::Duration(Nanos min, Nanos max) const {
  const Nanos value = Parse(ParseDuration);
  if (value >= min && value <= max) return value;
  Fail(fmt::format("{} must be from {} to {}, not {}", label_, FormatDurationExactly(min),
                   FormatDurationExactly(max), FormatDurationExactly(value)));
  return min;
}

size_t YamlValue::Choice(const std::vector<std::string_view>& choices) const {
  const std::string text = String();
  std::string lower = text;
  for (char& c : lower) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  const auto found = std::ranges::find(choices, lower);
  if (found != choices.end()) return found - choices.begin();
  Fail(fmt::format("{} must be {}, not {}", label_, fmt::join(choices, " or "), Quoted(text)));
  return 0;
}

YamlFile::YamlFile(std::string name, const std::string& text)
    : name_(std::move(name)), root_(*this, YAML::Node(), "the file", 1) {
  Load(text);
}

YamlFile::YamlFile(const Path& path) : name_(path), root_(*this, YAML::Node(), "the file", 1) {
  const StatusOr<std::string> text = ReadFile(path);
  status_ = text.status();
  if (text.ok()) Load(*text);
}

void YamlFile::Load(const std::string& text) {
  if (const auto bad = FindStrayCharacters(text)) {
    Fail(bad->first, bad->second);
    return;
  }
  if (const auto excess = FindExcess(text)) {
    Fail(excess->first, excess->second);
    return;
  }
  try {
    if (const auto line = LineOfSecondDocument(text)) {
      Fail(*line, "a second YAML document starts here; the file must hold only one");
    }
    const YAML::Node document = YAML::Load(text);
    if (document.IsNull()) Fail(1, "the file is empty");
    root_ = YamlValue(*this, document, "the file", document.Mark().line + 1);
  } catch (const YAML::Exception& error) {
    std::string cause = error.msg;  // It may quote a raw byte of the input.
    std::ranges::replace_if(
        cause, [](char c) { return c < ' ' || c > '~'; }, '?');
    Fail(error.mark.line + 1, "not valid YAML: " + cause);
  }
}

void YamlFile::Fail(int line, std::string_view cause) {
  if (status_.ok()) status_ = Invalid("{}:{}: {}", name_, std::max(line, 1), cause);
}

std::string YamlString(std::string_view text) {
  YAML::Emitter emitter;
  emitter << YAML::DoubleQuoted << std::string(text);
  return emitter.c_str();
}

}  // namespace beaver
