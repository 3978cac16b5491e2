// Which recorders a round uses on each backend, and which of them a backend lacks.
#pragma once

#include "controller/rounds/request.h"

namespace beaver::controller {

// What services.yaml says that each backend must have. One with no entry has nothing stated.
using StatedRecorders = std::map<std::string, std::set<std::string>>;

// A backend's own list takes the place of its group's.
StatedRecorders StatedIn(const v1::Group& group, const std::vector<const v1::Backend*>& backends);

// A backend that lacks a recorder which the request needs of it. That is each one stated for it,
// and each one that the request names, unless the file states that one for other backends only.
// An error if the request names a recorder that nobody has or should have.
StatusOr<std::optional<Rejection>> FindMissingRecorder(const Request& request,
                                                       const StatedRecorders& stated,
                                                       const Roster& roster);

// Leaves each backend with the recorders that the request uses.
void KeepWantedRecorders(const Request& request, Roster& roster);

// A sentence for each recorder that only some backends have, where nothing is stated for the rest.
std::vector<std::string> DescribeUnevenRecorders(const StatedRecorders& stated,
                                                 const Roster& roster);

}  // namespace beaver::controller
