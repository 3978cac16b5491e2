// A snapshot's counter state as flat, named numbers.
#pragma once

#include <map>
#include <string>

#include "beaver/v1/snapshot.pb.h"

namespace beaver::ctl {

// Names such as "orders", "stock[apples]", "sent to web1" and "203.0.113.10:80/tcp 198.19.0.2
// bytes".
std::map<std::string, int64_t> FlatCounters(const v1::RecorderResult& recorder);

// A counter that only one of them has counts as zero in the other.
v1::SnapshotDiff Diff(const v1::Snapshot& from, const v1::Snapshot& to);

}  // namespace beaver::ctl
