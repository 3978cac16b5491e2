#include "backend-xdp/libbeaver/writer.h"

#include <fcntl.h>

#include <cerrno>
#include <cstdlib>
#include <system_error>

#include "common/unnamed_file.h"

bool beaver_writer::Write(std::string_view bytes) {
  constexpr size_t kBufferBytes = 64 << 10;
  if (buffer_.size() + bytes.size() > kBufferBytes) Flush(std::exchange(buffer_, {}));
  if (bytes.size() > kBufferBytes) {
    Flush(bytes);
  } else {
    buffer_ += bytes;
  }
  return error_.empty();
}

void beaver_writer::Fail(std::string_view reason) {
  if (error_.empty()) error_ = reason;
}

beaver::UniqueFd beaver_writer::Finish() {
  Flush(buffer_);
  return error_.empty() ? std::move(file_) : beaver::UniqueFd();
}

void beaver_writer::Flush(std::string_view bytes) {
  if (!error_.empty()) return;
  const char* chosen = secure_getenv("TMPDIR");
  const std::string folder = chosen != nullptr && *chosen != '\0' ? chosen : "/var/tmp";
  if (!file_.valid()) {
    file_ = beaver::OpenUnnamedFile(folder);
  }
  if (!file_.valid() || !beaver::lib::WriteWhole(file_.get(), bytes)) {
    const std::string cause = std::generic_category().message(errno);
    Fail("cannot write the state in " + folder + ": " + cause);
  }
}

bool beaver::lib::WriteWhole(int fd, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t size = TEMP_FAILURE_RETRY(write(fd, bytes.data(), bytes.size()));
    if (size < 0) return false;
    bytes.remove_prefix(size);
  }
  return true;
}
