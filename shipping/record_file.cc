#include "shipping/record_file.h"

#include <fcntl.h>
#include <unistd.h>
#include <zlib.h>

#include "common/numbers.h"

namespace beaver::shipping {
namespace {

constexpr std::string_view kLogMagic = "BVRLOG";
constexpr std::string_view kLogFileHeader{"BVRLOG\0\1", 8};
constexpr size_t kRecordHeaderSize = 8;
constexpr size_t kReservedAhead = 256 << 10;

uint32_t ChecksumOf(std::string_view bytes) {
  return crc32_z(0, reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
}

}  // namespace

StatusOr<RecordWriter> RecordWriter::Create(const Path& path) {
  ASSIGN_OR_RETURN(UniqueFd file, OpenFile(path, O_WRONLY | O_CREAT | O_TRUNC));
  RecordWriter writer(path, std::move(file));
  RETURN_IF_ERROR(writer.WriteAt(0, kLogFileHeader));
  writer.size_ = kLogFileHeader.size();
  return writer;
}

Status RecordWriter::WriteAt(uint64_t position, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t size = TEMP_FAILURE_RETRY(
        pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(position)));
    if (size < 0) return ErrnoError("cannot write {}", path_.native());
    bytes.remove_prefix(size);
    position += size;
  }
  return OkStatus();
}

Status RecordWriter::Append(const google::protobuf::MessageLite& record) {
  std::string bytes(kRecordHeaderSize, '\0');
  record.AppendToString(&bytes);
  const std::string_view body = std::string_view(bytes).substr(kRecordHeaderSize);
  auto* header = reinterpret_cast<uint8_t*>(bytes.data());
  StoreBig<uint32_t>(header, body.size());
  StoreBig(header + 4, ChecksumOf(body));
  RETURN_IF_ERROR(WriteAt(size_, bytes));
  size_ += bytes.size();
  return OkStatus();
}

Status RecordWriter::Sync() {
  synced_ = size_;
  return fdatasync(file_.get()) == 0 ? OkStatus() : ErrnoError("cannot write {}", path_.native());
}

// Writing over zeros changes no metadata, so most syncs need not wait for the filesystem's journal.
Status RecordWriter::SyncAndReserve() {
  if (size_ > reserved_ && size_ - synced_ < kReservedAhead / 8) {
    RETURN_IF_ERROR(WriteAt(size_, std::string(kReservedAhead, '\0')));
    reserved_ = size_ + kReservedAhead;
  }
  return Sync();
}

StatusOr<RecordReader> RecordReader::Open(const Path& path) {
  ASSIGN_OR_RETURN(UniqueFd file, OpenFile(path, O_RDONLY));
  RecordReader reader(path, std::move(file));
  ASSIGN_OR_RETURN(const std::string header, reader.ReadAt(0, kLogFileHeader.size()));
  if (header.size() < kLogFileHeader.size() || !header.starts_with(kLogMagic))
    return Error(StatusCode::kDataLoss, "{} is damaged at its start", path.native());
  if (header != kLogFileHeader)
    return Error(StatusCode::kUnimplemented, "{} is from a later release of Beaver", path.native());
  reader.position_ = header.size();
  return reader;
}

StatusOr<std::string> RecordReader::ReadAt(uint64_t position, size_t size) const {
  std::string bytes(size, '\0');
  const ssize_t filled =
      TEMP_FAILURE_RETRY(pread(file_.get(), bytes.data(), size, static_cast<off_t>(position)));
  if (filled < 0) return ErrnoError("cannot read {}", path_.native());
  bytes.resize(filled);
  return bytes;
}

StatusOr<bool> RecordReader::Next(google::protobuf::MessageLite& record) {
  ASSIGN_OR_RETURN(const std::string header, ReadAt(position_, kRecordHeaderSize));
  if (header.find_first_not_of('\0') == std::string::npos) return false;
  const auto* fields = reinterpret_cast<const uint8_t*>(header.data());
  const size_t size = header.size() == kRecordHeaderSize ? LoadBig<uint32_t>(fields) : 0;
  ASSIGN_OR_RETURN(const std::string body,
                   ReadAt(position_ + kRecordHeaderSize, std::min(size, kLargestRecord)));
  if (size == 0 || body.size() != size || ChecksumOf(body) != LoadBig<uint32_t>(fields + 4) ||
      !record.ParseFromString(body))
    return Error(StatusCode::kDataLoss, "{} is damaged at byte {}", path_.native(), position_);
  position_ += kRecordHeaderSize + size;
  return true;
}

Status RenameDurably(const Path& from, const Path& to) {
  if (rename(from.c_str(), to.c_str()) != 0) return ErrnoError("cannot write {}", to.native());
  return Sync(to.parent_path());
}

}  // namespace beaver::shipping
