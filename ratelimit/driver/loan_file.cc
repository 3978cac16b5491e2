#include "ratelimit/driver/loan_file.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/numbers.h"

namespace beaver::ratelimit {

// The file is a length and a message. One write replaces both, and whatever follows is left over.
gossip::SavedLoans LoanFile::Load() const {
  const std::string bytes = ReadFile(path_).value_or("");
  gossip::SavedLoans loans;
  if (bytes.size() < sizeof(uint32_t)) return loans;
  const auto size = LoadBig<uint32_t>(reinterpret_cast<const uint8_t*>(bytes.data()));
  return loans.ParseFromString(bytes.substr(sizeof size, size)) ? loans : gossip::SavedLoans();
}

Status LoanFile::Save(const gossip::SavedLoans& loans) {
  std::string bytes(sizeof(uint32_t), '\0');
  StoreBig<uint32_t>(reinterpret_cast<uint8_t*>(bytes.data()), loans.ByteSizeLong());
  loans.AppendToString(&bytes);
  if (bytes == written_) return OkStatus();
  if (!file_.valid()) {
    RETURN_IF_ERROR(MakeFolder(path_.parent_path(), 0755));
    ASSIGN_OR_RETURN(file_, OpenFile(path_, O_WRONLY | O_CREAT | O_NOFOLLOW));
  }
  if (pwrite(file_.get(), bytes.data(), bytes.size(), 0) != static_cast<ssize_t>(bytes.size()))
    return ErrnoError("cannot write {}", path_.native());
  written_ = std::move(bytes);
  return OkStatus();
}

}  // namespace beaver::ratelimit
