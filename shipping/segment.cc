#include "shipping/segment.h"

#include <unistd.h>

#include "shipping/packing.h"

namespace beaver::shipping {
namespace {

Path SummaryPath(Path log) { return log.replace_extension(".cuts"); }

StatusOr<SegmentSummary> ReadSummary(const Path& log) {
  ASSIGN_OR_RETURN(RecordReader reader, RecordReader::Open(SummaryPath(log)));
  SegmentSummary summary;
  while (true) {
    v1::LogBatch batch;
    ASSIGN_OR_RETURN(const bool more, reader.Next(batch));
    if (!more) return summary;
    summary.push_back(std::move(batch));
  }
}

}  // namespace

void Summarize(const v1::LogBatch& batch, SegmentSummary& summary) {
  constexpr int kCutsInRecord = 4096;
  if (summary.empty() || summary.back().shape() != batch.shape() ||
      summary.back().cuts_size() >= kCutsInRecord)
    summary.emplace_back();
  v1::LogBatch& last = summary.back();
  last.set_offset(batch.offset() + UnpackedSize(batch.bytes()));
  last.set_history(batch.history());
  last.set_shape(batch.shape());
  last.set_items(batch.items());
  last.mutable_cuts()->MergeFrom(batch.cuts());
}

Status SealSegment(const Path& log, uint64_t size, const SegmentSummary& summary) {
  if (truncate(log.c_str(), static_cast<off_t>(size)) != 0)
    return ErrnoError("cannot write {}", log.native());
  RETURN_IF_ERROR(Sync(log));
  ASSIGN_OR_RETURN(RecordWriter writer, RecordWriter::Create(Path(log).replace_extension(".new")));
  for (const v1::LogBatch& batch : summary) RETURN_IF_ERROR(writer.Append(batch));
  RETURN_IF_ERROR(writer.Sync());
  return RenameDurably(writer.path(), SummaryPath(log));
}

StatusOr<SegmentSummary> LoadSegment(const Path& log, std::string& damage) {
  StatusOr<SegmentSummary> sealed = ReadSummary(log);
  if (!absl::IsNotFound(sealed.status()) && !absl::IsDataLoss(sealed.status())) return sealed;
  SegmentSummary summary;
  StatusOr<RecordReader> reader = RecordReader::Open(log);
  if (absl::IsDataLoss(reader.status())) return summary;
  RETURN_IF_ERROR(reader.status());
  StatusOr<bool> more;
  for (v1::LogBatch batch; (more = reader->Next(batch)).value_or(false);) Summarize(batch, summary);
  if (!absl::IsDataLoss(more.status())) RETURN_IF_ERROR(more.status());
  if (!more.ok()) damage = Message(more.status()) + ", so the cuts after that are lost";
  // What was read may be only in the page cache. A full disk must not keep the cuts from being
  // used.
  RETURN_IF_ERROR(Sync(log));
  if (absl::IsNotFound(sealed.status()))
    SealSegment(log, reader->position(), summary).IgnoreError();
  return summary;
}

void RemoveSegment(const Path& log) {
  unlink(log.c_str());
  unlink(SummaryPath(log).c_str());
}

}  // namespace beaver::shipping
