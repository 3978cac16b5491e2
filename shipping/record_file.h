// The files of a standby's store. Each starts with "BVRLOG" and its version, 1, in two bytes. A
// record is its size and its CRC-32, in four bytes each, and then a protobuf message. Numbers are
// big-endian. A size of zero ends the file.
#pragma once

#include <google/protobuf/message_lite.h>

#include "common/files.h"

namespace beaver::shipping {

inline constexpr size_t kLargestRecord = 8 << 20;

class RecordWriter {
 public:
  // Replaces any file that is there.
  static StatusOr<RecordWriter> Create(const Path& path);

  // It must not be empty.
  Status Append(const google::protobuf::MessageLite& record);
  // Makes the content durable, but not the file's name.
  Status Sync();
  // The same, for a file that will get many more small records.
  Status SyncAndReserve();

  uint64_t size() const { return size_; }
  const Path& path() const { return path_; }

 private:
  RecordWriter(Path path, UniqueFd file) : path_(std::move(path)), file_(std::move(file)) {}

  Status WriteAt(uint64_t position, std::string_view bytes);

  Path path_;
  UniqueFd file_;
  uint64_t size_ = 0;
  uint64_t reserved_ = 0;
  uint64_t synced_ = 0;
};

class RecordReader {
 public:
  // DATA_LOSS if it is not such a file, and UNIMPLEMENTED if it is of a later version.
  static StatusOr<RecordReader> Open(const Path& path);

  // False at the end; a later call may find more. DATA_LOSS if the record is damaged or cut short.
  StatusOr<bool> Next(google::protobuf::MessageLite& record);

  uint64_t position() const { return position_; }  // After the last good record.

 private:
  RecordReader(Path path, UniqueFd file) : path_(std::move(path)), file_(std::move(file)) {}

  StatusOr<std::string> ReadAt(uint64_t position, size_t size) const;

  Path path_;
  UniqueFd file_;
  uint64_t position_ = 0;
};

// Gives a file that has been synced its final name, durably.
Status RenameDurably(const Path& from, const Path& to);

}  // namespace beaver::shipping
