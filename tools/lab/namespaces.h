// Network namespaces, by the names that `ip netns` gives them.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "tools/lab/process.h"

namespace beaver::lab {

bool NamespaceExists(const std::string& name);

// Runs `task` on a thread in the namespace. A socket that it opens stays there.
Status InNamespace(const std::string& name, const std::function<Status()>& task);

// Other than this one.
std::vector<Process> ProcessesInNamespaces(const std::vector<std::string>& names);

}  // namespace beaver::lab
