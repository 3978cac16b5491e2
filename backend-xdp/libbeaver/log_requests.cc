#include "backend-xdp/libbeaver/log_requests.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include "backend-xdp/libbeaver/reader.h"
#include "backend-xdp/libbeaver/writer.h"

namespace beaver::lib {
namespace {

bool ReadAt(int file, size_t position, void* data, size_t size) {
  beaver_reader reader{file};
  return lseek(file, static_cast<off_t>(position), SEEK_SET) >= 0 &&
         std::cmp_equal(reader.Read(data, size), size);
}

}  // namespace

std::string FinishCopy(Cut& cut, std::string_view counter_records) {
  if (!cut.error.empty()) return cut.error;
  if (!cut.file.valid()) cut.file = UniqueFd(memfd_create("beaver-copy", MFD_CLOEXEC));
  wire::CopyTrailer& trailer = *cut.copy;
  trailer.counter_bytes = counter_records.size();
  const bool written =
      WriteWhole(cut.file.get(), counter_records) &&
      WriteWhole(cut.file.get(), {reinterpret_cast<const char*>(&trailer), sizeof trailer});
  return written ? "" : "cannot write its counters";
}

// The file is the agent's scratch copy, so it may be cut down to what the load function expects.
std::string LoadCopy(CutGuard& guard, RecordLog& log, const wire::Received& request) {
  const int file = request.descriptors.empty() ? -1 : request.descriptors.front().get();
  struct stat info {};
  wire::CopyTrailer trailer{};
  if (fstat(file, &info) != 0 || std::cmp_less(info.st_size, sizeof trailer))
    return "cannot read the copy";
  size_t size = info.st_size - sizeof trailer;
  if (!ReadAt(file, size, &trailer, sizeof trailer) || trailer.version != 1 ||
      trailer.counter_bytes > size)
    return "the copy is from a later libbeaver";
  size -= trailer.counter_bytes;
  std::string counters(trailer.counter_bytes, '\0');
  if (!ReadAt(file, size, counters.data(), counters.size()) ||
      ftruncate(file, static_cast<off_t>(size)) != 0 || lseek(file, 0, SEEK_SET) != 0)
    return "cannot read the copy";
  const bool has_state = size != 0 || (guard.Abilities() & wire::kHasSaveFunction) != 0;
  wire::LogPage& page = log.page();
  const uint64_t end = page.end;
  std::string error = guard.LoadState(counters, has_state ? file : -1);
  if (!error.empty()) return error;
  page.applied_offset = request.message.last;
  page.applied_copy = request.message.first;
  if (page.end == end) return "";
  page.applied_copy = 0;
  return "it appends records of its own; see beaver_is_standby";
}

std::string ApplyBatch(CutGuard& guard, RecordLog& log, const wire::Received& request) {
  std::string records(request.message.first, '\0');
  if (request.descriptors.empty() ||
      !ReadAt(request.descriptors.front().get(), 0, records.data(), records.size()))
    return "cannot read the records";
  wire::LogPage& page = log.page();
  if (page.applied_copy == 0) return "it has appended records of its own; see beaver_is_standby";
  std::string error = guard.ApplyRecords(records);
  page.applied_offset += records.size();
  if (!error.empty()) page.applied_copy = 0;
  return error;
}

}  // namespace beaver::lib
