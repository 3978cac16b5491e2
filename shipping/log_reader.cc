#include "shipping/log_reader.h"

#include "shipping/packing.h"

namespace beaver::shipping {

StatusOr<std::string_view> LogReader::Next(uint64_t end) {
  while (unread_.empty()) RETURN_IF_ERROR(Refill());
  const std::string_view bytes = unread_.substr(0, end - place_.offset);
  unread_.remove_prefix(bytes.size());
  place_.offset += bytes.size();
  return bytes;
}

// A segment may end with batches that were never committed, and that the next one repeats.
Status LogReader::Refill() {
  const auto lost = [&] {
    return Error(StatusCode::kDataLoss, "the stored log lacks offset {}", place_.offset);
  };
  const std::optional<Path> path = store_.SegmentFor(place_);
  if (!path) return lost();
  if (*path != path_) {
    StatusOr<RecordReader> opened = RecordReader::Open(*path);
    if (absl::IsNotFound(opened.status())) return lost();
    ASSIGN_OR_RETURN(segment_, std::move(opened));
    path_ = *path;
  }
  v1::LogBatch batch;
  do {
    ASSIGN_OR_RETURN(const bool more, segment_->Next(batch));
    if (!more || batch.offset() > place_.offset) return lost();
  } while (batch.offset() + UnpackedSize(batch.bytes()) <= place_.offset);
  ASSIGN_OR_RETURN(batch_, Unpack(batch.bytes()));
  unread_ = std::string_view(batch_).substr(place_.offset - batch.offset());
  return OkStatus();
}

}  // namespace beaver::shipping
