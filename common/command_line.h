// CLI11, set up the same way for every Beaver program.
#pragma once

#include <CLI/CLI.hpp>
#include <algorithm>
#include <optional>
#include <span>
#include <string>

#include "common/clock.h"
#include "common/daemon.h"

namespace beaver {

inline int ExitWithUsage(std::string_view cause) {
  fmt::print(stderr, "{}: {}; see --help\n", program_invocation_short_name, cause);
  return kExitUsage;
}

// Returns the exit code if the program should end now: after --help, or on wrong usage.
inline std::optional<int> ParseCommandLine(CLI::App& app, int argc, const char* const* argv) {
  app.set_version_flag("--version", app.get_name() + " " BEAVER_VERSION);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    // CLI11 reports a missing option ahead of the misspelt word that explains it.
    const std::vector<std::string> unknown = app.remaining(true);
    return ExitWithUsage(unknown.empty() ? error.what()
                                         : "unknown argument " + Quoted(unknown.front()));
  }
  return std::nullopt;
}

// The same, but the words after "--" go to `rest` unparsed.
inline std::optional<int> ParseCommandLine(CLI::App& app, std::span<char*> words,
                                           std::vector<std::string>& rest) {
  const auto dashes = std::find(words.begin(), words.end(), std::string_view("--"));
  if (dashes != words.end()) rest.assign(dashes + 1, words.end());
  return ParseCommandLine(app, static_cast<int>(dashes - words.begin()), words.data());
}

// Adds an option whose text goes through `parse`, which returns a StatusOr.
template <typename Target, typename Parser>
CLI::Option* AddParsedOption(CLI::App& app, const std::string& name, Target& target, Parser parse,
                             const std::string& help) {
  return app.add_option_function<std::string>(
      name,
      [&target, name, parse](const std::string& text) {
        auto value = parse(text);
        if (!value.ok()) throw CLI::ValidationError(name, Message(value.status()));
        target = *std::move(value);
      },
      help);
}

template <typename Target>
CLI::Option* AddDurationOption(CLI::App& app, const std::string& name, Target& target,
                               const std::string& help) {
  return AddParsedOption(app, name, target, ParseDuration, help)->type_name("DURATION");
}

inline void AddInsecureFlag(CLI::App& app, bool& insecure) {
  app.add_flag("--insecure", insecure, "Allow gRPC over TCP with no TLS, where none is set up");
}

inline CLI::App* AddCheckCommand(CLI::App& app) {
  return app.add_subcommand("check", "Only read the --config file, and fail if it is wrong")
      ->fallthrough();
}

}  // namespace beaver
