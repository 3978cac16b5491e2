#include "tools/beaverctl/tar.h"

#include <archive.h>
#include <archive_entry.h>

namespace beaver::ctl {
namespace {

std::string CauseIn(archive* stream) {
  const char* cause = archive_error_string(stream);
  const std::string text = cause != nullptr ? cause : "it ends early";
  const int number = archive_errno(stream);
  return number > 0 && number != EILSEQ && number != EINVAL ? text + ": " + strerror(number) : text;
}

int Abandon(archive* stream) {
  archive_write_fail(stream);
  return archive_write_free(stream);
}

}  // namespace

TarWriter::TarWriter(int fd)
    : archive_(archive_write_new(), Abandon),
      opened_(archive_write_set_format_pax_restricted(archive_.get()) == ARCHIVE_OK &&
              archive_write_set_bytes_per_block(archive_.get(), 0) == ARCHIVE_OK &&
              archive_write_open_fd(archive_.get(), fd) == ARCHIVE_OK) {}

Status TarWriter::Check(bool ok) const {
  return ok ? OkStatus() : Failure("cannot write the output: {}", CauseIn(archive_.get()));
}

Status TarWriter::Add(const std::string& path, uint64_t size, const ByteSource& content) {
  const std::unique_ptr<archive_entry, decltype(&archive_entry_free)> entry(archive_entry_new(),
                                                                            archive_entry_free);
  archive_entry_set_pathname(entry.get(), path.c_str());
  archive_entry_set_mode(entry.get(), AE_IFREG | 0600);
  archive_entry_set_size(entry.get(), static_cast<int64_t>(size));
  archive_entry_set_mtime(entry.get(), time(nullptr), 0);
  RETURN_IF_ERROR(
      Check(opened_ && archive_write_header(archive_.get(), entry.get()) == ARCHIVE_OK));
  return content([&](std::string_view bytes) {
    return Check(bytes.empty() ||
                 archive_write_data(archive_.get(), bytes.data(), bytes.size()) >= 0);
  });
}

Status TarWriter::Finish() { return Check(archive_write_close(archive_.get()) == ARCHIVE_OK); }

Status ReadTar(
    int fd,
    const std::function<Status(const std::string& path, const ByteSource& content)>& visit) {
  const std::unique_ptr<archive, decltype(&archive_read_free)> stream(archive_read_new(),
                                                                      archive_read_free);
  const auto damaged = [&] {
    return Invalid("the input is not a whole tar stream ({}); if it is compressed, unpack it first",
                   CauseIn(stream.get()));
  };
  archive_read_support_format_tar(stream.get());
  if (archive_read_open_fd(stream.get(), fd, kStateChunkBytes) != ARCHIVE_OK) return damaged();
  std::string buffer(kStateChunkBytes, '\0');
  const ByteSource content = [&](const ByteSink& sink) -> Status {
    while (const ssize_t size = archive_read_data(stream.get(), buffer.data(), buffer.size())) {
      if (size < 0) return damaged();
      RETURN_IF_ERROR(sink({buffer.data(), static_cast<size_t>(size)}));
    }
    return OkStatus();
  };
  while (true) {
    archive_entry* entry = nullptr;
    const int result = archive_read_next_header(stream.get(), &entry);
    if (result == ARCHIVE_EOF) return OkStatus();
    if (result != ARCHIVE_OK && result != ARCHIVE_WARN) return damaged();
    const char* path = archive_entry_pathname(entry);
    if (path != nullptr && archive_entry_filetype(entry) == AE_IFREG)
      RETURN_IF_ERROR(visit(path, content));
  }
}

}  // namespace beaver::ctl
