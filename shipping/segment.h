// One file of a stored log: LogBatch records, in order. Once it is full, a ".cuts" file beside it
// holds the same without the bytes, so that a start need not read the whole log.
#pragma once

#include <vector>

#include "beaver/v1/shipping.pb.h"
#include "shipping/record_file.h"

namespace beaver::shipping {

// A segment's batches without their bytes, joined where they have one shape. Each one's offset is
// where it ends.
using SegmentSummary = std::vector<v1::LogBatch>;

void Summarize(const v1::LogBatch& batch, SegmentSummary& summary);

// Takes no more records. It cuts the file to `size`, and writes the summary.
Status SealSegment(const Path& log, uint64_t size, const SegmentSummary& summary);

// One that is not sealed is read up to its first damaged record, which a crash may have torn, and
// is sealed there. `damage` then says so.
StatusOr<SegmentSummary> LoadSegment(const Path& log, std::string& damage);

void RemoveSegment(const Path& log);

}  // namespace beaver::shipping
