#pragma once

#include <functional>

namespace CLI {
class App;
}

namespace beaver::ctl {

// Declares "beaverctl pki", which needs no controller. The result runs it, in JSON or not.
std::function<int(bool json)> AddPkiCommand(CLI::App& command);

}  // namespace beaver::ctl
