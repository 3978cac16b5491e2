#pragma once

#include <string_view>

namespace beaver {

// Starts the error of a recorder that has failed only because another did, which gets the blame.
inline constexpr std::string_view kBystanderError = "another recorder failed: ";

}  // namespace beaver
