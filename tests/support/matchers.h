// Assertions on Status and StatusOr.
#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <stdexcept>

#include "common/status.h"

namespace beaver::test {

using ::testing::AllOf;
using ::testing::AnyOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

inline Status StatusOf(const Status& status) { return status; }

template <typename T>
Status StatusOf(const StatusOr<T>& result) {
  return result.status();
}

// The error's message, or "(no error)".
template <typename T>
std::string ErrorOf(const T& result) {
  return StatusOf(result).ok() ? "(no error)" : Message(StatusOf(result));
}

// These end the test on an error, from a helper too: GoogleTest reports the exception.
inline void Must(const Status& status) {
  if (!status.ok()) throw std::runtime_error(Message(status));
}

template <typename T>
T Must(StatusOr<T> result) {
  Must(result.status());
  return *std::move(result);
}

}  // namespace beaver::test
