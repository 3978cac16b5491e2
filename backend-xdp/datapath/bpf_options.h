#pragma once

#include <cstring>

namespace beaver::backend {

// One of libbpf's option structs. libbpf refuses one whose padding is not zero, which an
// initializer does not guarantee.
template <typename T>
struct BpfOptions : T {
  BpfOptions() {
    std::memset(static_cast<T*>(this), 0, sizeof(T));
    this->sz = sizeof(T);
  }
  BpfOptions(const BpfOptions&) = delete;
  BpfOptions& operator=(const BpfOptions&) = delete;
};

}  // namespace beaver::backend
