// The agent's side of BPF maps.
#pragma once

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <bit>
#include <map>

#include "backend-xdp/bpf/layout.h"
#include "common/address.h"

namespace beaver::backend {

inline beaver_address ToBpf(const IpAddress& address) {
  return std::bit_cast<beaver_address>(address.bytes());
}

inline IpAddress FromBpf(const beaver_address& address) {
  return IpAddress(std::bit_cast<IpAddress::Bytes>(address));
}

// A map that only the agent writes, and so can change by differences. No type may have padding.
template <typename Key, typename Value>
class MirroredMap {
 public:
  // An earlier entry with the same key stays.
  void Want(const Key& key, const Value& value) { wanted_.emplace(BytesOf(key), BytesOf(value)); }

  // Makes the map hold what has been wanted since the last call.
  Status Sync(const bpf_map* map) {
    const Entries wanted = std::exchange(wanted_, {});
    const int fd = bpf_map__fd(map);
    std::erase_if(present_, [&](const auto& entry) {
      return !wanted.contains(entry.first) && bpf_map_delete_elem(fd, entry.first.data()) == 0;
    });
    for (const auto& [key, value] : wanted) {
      const auto found = present_.find(key);
      if (found != present_.end() && found->second == value) continue;
      if (bpf_map_update_elem(fd, key.data(), value.data(), BPF_ANY) != 0) {
        return ErrnoError("cannot update the BPF map {}", bpf_map__name(map));
      }
      present_[key] = value;
    }
    if (present_ == wanted) return OkStatus();
    return Failure("cannot remove an entry from the BPF map {}", bpf_map__name(map));
  }

  bool empty() const { return present_.empty(); }

 private:
  template <typename T>
  using Bytes = std::array<uint8_t, sizeof(T)>;
  using Entries = std::map<Bytes<Key>, Bytes<Value>>;

  template <typename T>
  static Bytes<T> BytesOf(const T& object) {
    static_assert(std::has_unique_object_representations_v<T>);
    return std::bit_cast<Bytes<T>>(object);
  }

  Entries wanted_;
  Entries present_;
};

// Calls `visit(key, value)` for each entry of a hash map.
template <typename Key, typename Value, typename Visitor>
Status ReadMap(const bpf_map* map, Visitor visit) {
  constexpr uint32_t kBatch = 256;
  std::array<Key, kBatch> keys;
  std::array<Value, kBatch> values;
  uint32_t position = 0;
  for (int result = 0; result == 0;) {
    uint32_t count = kBatch;
    result = bpf_map_lookup_batch(bpf_map__fd(map), &position, &position, keys.data(),
                                  values.data(), &count, nullptr);
    if (result != 0 && result != -ENOENT) {
      return SystemError(-result, fmt::format("cannot read the BPF map {}", bpf_map__name(map)));
    }
    for (uint32_t i = 0; i < count; ++i) visit(keys[i], values[i]);
  }
  return OkStatus();
}

}  // namespace beaver::backend
