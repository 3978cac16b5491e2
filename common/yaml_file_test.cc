#include "common/yaml_file.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

// The port, or the error.
std::string ReadPort(const std::string& text) {
  const YamlFile file("f.yaml", text);
  file.root().ExpectKeys({"name", "port"});
  const uint64_t port = file.root().Get("port").Integer(1, 65535);
  return file.status().ok() ? std::to_string(port) : Message(file.status());
}

TEST(YamlFile, ReadsWhatEditorsSave) {
  EXPECT_EQ(ReadPort("\xef\xbb\xbfport: 80\r\n"), "80");
  EXPECT_EQ(ReadPort(std::string("\xff\xfep\0o\0r\0t\0:\0 \0\x38\0\x30\0", 18)), "80");
  EXPECT_EQ(ReadPort("---\nport: \"80\"  # quoted\n...\n"), "80");
  EXPECT_EQ(ReadPort("port: 80\n---\n"), "80");
  EXPECT_EQ(ReadPort("{\n\t\"port\": 80\n}"), "80");
}

TEST(YamlFile, NamesTheLineAndTheCause) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"", "f.yaml:1: the file is empty"},
      {"- 1", "f.yaml:1: the file must be a mapping"},
      {"name: a\nprot: 80", "f.yaml:2: unknown key \"prot\" in the file; the keys are: name, port"},
      {"port: 1\nport: 2", "f.yaml:2: key \"port\" appears twice"},
      {"name: a", "f.yaml:1: the file needs the key \"port\""},
      {"\nport:\n", "f.yaml:2: port has no value"},
      {"port: [80]", "f.yaml:1: port must be one value"},
      {"port: 0x50", "f.yaml:1: port must be a whole number from 1 to 65535, not \"0x50\""},
      {"name: a\nport: {80", "f.yaml:2: not valid YAML"},
      {"name:\n\tport: 80", "f.yaml:2: this line is indented with a tab"},
      {"port: 80\n---\nport: 81", "f.yaml:3: a second YAML document"},
      {"name: a\rport: 80\r", "f.yaml:1: lines end in a bare carriage return"},
      {"name: a\nport:\xc2\xa0"
       "80",
       "f.yaml:2: this line has a no-break space"},
      {"```yaml\nport: 80\n```", "f.yaml:1: this line is a Markdown fence"},
      {",", "f.yaml:1: "},
      {std::string(8'000'000, '['), "f.yaml:1: lists and mappings are nested more than 32 deep"},
      {"a: " + std::string(33, '{'), "f.yaml:1: lists and mappings are nested more than 32 deep"},
      {"a: [" + std::string(70'000, ','),
       "f.yaml:1: a list or mapping has more than 65536 entries"},
      {"a: b" + std::string(1'600'000, ','), "f.yaml:1: the file has more than 1500000 values"}};
  for (const auto& [text, error] : cases) EXPECT_THAT(ReadPort(text), testing::StartsWith(error));
}

TEST(YamlFile, ReportsAFileThatItCannotRead) {
  EXPECT_EQ(ErrorOf(YamlFile(Path("/nonexistent.yaml")).status()),
            "cannot open /nonexistent.yaml: No such file or directory");
  EXPECT_THAT(ErrorOf(YamlFile(Path("/dev/zero")).status()), HasSubstr("limit of 16 MiB"));
}

TEST(YamlFile, LimitsNestingOfAnyStyleButNotBracketsInText) {
  std::string dashes;
  for (int i = 0; i < 40; ++i) dashes += "- ";
  EXPECT_THAT(ReadPort(dashes + "a"), HasSubstr("nested more than 32 deep"));
  std::string lines;
  for (int i = 0; i < 70'000; ++i) lines += "- a\n";
  EXPECT_THAT(ReadPort(lines), HasSubstr("more than 65536 entries"));
  const std::string brackets(40, '[');
  EXPECT_EQ(ReadPort(fmt::format("# {0}\nname: \"{0}\"\nport: 80 # {0}", brackets)), "80");
  EXPECT_EQ(ReadPort(fmt::format("name: a{}\nport: 80", brackets)), "80");
}

}  // namespace
}  // namespace beaver::test
