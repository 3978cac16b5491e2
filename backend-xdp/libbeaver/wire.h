// What libbeaver and the agent share: one page of memory, and messages on a Unix packet socket.
// Programs keep running while the agent is upgraded, so a change here needs a new ability, or a new
// version that the agent serves beside the old one.
#pragma once

#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/unique_fd.h"

namespace beaver::wire {

inline constexpr uint32_t kVersion = 1;
inline constexpr const char* kDefaultSocket = "/run/beaver/backend.sock";

// Read-only for programs. XDP raises `sid`; the agent sets the rest before the id is issued.
struct SharedPage {
  uint64_t sid;
  uint64_t wanted_first;  // Only ids in this range are worth a save,
  uint64_t wanted_last;
  uint64_t wanted_mask;  // and only by the recorders whose bits are set.
};

enum class Type : uint32_t {
  kHello = 1,    // Program: `text` is the recorder's name.
  kWelcome = 2,  // Agent: `text` is the backend's name, `first` the recorder's bit, and `last` the
                 // nanoseconds to wait for handlers. It brings the shared page.
  kReady = 3,    // Program: it can record the ids above `last`. `first` has its abilities.
  kCut = 4,      // Agent: look at the page.
  kState = 5,    // Program: for ids `first` to `last`. `text` is an error, or it brings a file of
                 // counter records, and then the state's file if there is one.
  kLoad = 6,  // Agent, to a program that is able: `first` is a number, and the files are kState's.
  kLoaded = 7,  // Program: for the load with the number `first`. `text` is an error, or empty.
  // The rest are on the log's socket. Each request of the agent's gets kDone.
  kLogHello = 8,   // Program: `text` is the recorder's name, and it notes the ids above `last`. It
                   // brings the LogPage.
  kCopy = 9,       // Agent: kDone brings a file, which ends with a CopyTrailer.
  kLoadCopy = 10,  // Agent: it brings such a file, which is that of copy `first` at offset `last`.
  kApply = 11,     // Agent: it brings a file that starts with `first` bytes of whole records.
  kPromote = 12,   // Agent: no more records will come.
  kDone = 13,      // Program: `text` is an error, or empty.
};

// A program's abilities. One with an earlier library has none.
inline constexpr uint64_t kLoadsCounters = 1;
inline constexpr uint64_t kHasSaveFunction = 2;
inline constexpr uint64_t kHasLoadFunction = 4;

struct Message {
  static Message Of(Type type, uint64_t first = 0, uint64_t last = 0, std::string_view text = {}) {
    Message message{kVersion, type, first, last};
    text.copy(message.text.data(), message.text.size() - 1);
    return message;
  }
  std::string Text() const { return {text.data(), strnlen(text.data(), text.size())}; }

  uint32_t version;
  Type type;
  uint64_t first;
  uint64_t last;
  std::array<char, 232> text{};
};

// Followed by its name and its key.
struct CounterRecord {
  enum class Kind : uint16_t { kCounter = 1, kEntry = 2, kSent = 3, kReceived = 4 };

  Kind kind;
  uint16_t name_size;
  uint32_t key_size;
  int64_t value;
};

struct CounterValue {
  CounterRecord::Kind kind;
  std::string_view name;
  std::string_view key;
  int64_t value;
};

inline void AppendRecord(std::string& out, const CounterValue& one) {
  const CounterRecord record{one.kind, static_cast<uint16_t>(one.name.size()),
                             static_cast<uint32_t>(one.key.size()), one.value};
  out.append(reinterpret_cast<const char*>(&record), sizeof record)
      .append(one.name)
      .append(one.key);
}

// Takes the first record off `rest`. Nothing if it is cut short.
inline std::optional<CounterValue> TakeRecord(std::string_view& rest) {
  CounterRecord record{};
  rest.copy(reinterpret_cast<char*>(&record), sizeof record);
  const size_t size = sizeof record + record.name_size + record.key_size;
  if (size > rest.size()) return std::nullopt;
  const CounterValue one{record.kind, rest.substr(sizeof record, record.name_size),
                         rest.substr(size - record.key_size, record.key_size), record.value};
  rest.remove_prefix(size);
  return one;
}

inline constexpr size_t kMostDescriptors = 2;

inline bool Send(int socket, Message message, const std::vector<int>& descriptors = {}) {
  iovec data{&message, sizeof message};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kMostDescriptors * sizeof(int))> control{};
  msghdr header{.msg_iov = &data, .msg_iovlen = 1};
  if (const size_t size = descriptors.size() * sizeof(int); size != 0) {
    header.msg_control = control.data();
    header.msg_controllen = CMSG_SPACE(size);
    cmsghdr* rights = CMSG_FIRSTHDR(&header);
    *rights = {CMSG_LEN(size), SOL_SOCKET, SCM_RIGHTS};
    std::memcpy(CMSG_DATA(rights), descriptors.data(), size);
  }
  return TEMP_FAILURE_RETRY(sendmsg(socket, &header, MSG_NOSIGNAL)) == sizeof message;
}

struct Received {
  Message message;
  std::vector<UniqueFd> descriptors;
};

// On nothing, errno is EAGAIN if there may be more later; otherwise the connection is over.
inline std::optional<Received> Receive(int socket) {
  Received received{};
  iovec data{&received.message, sizeof received.message};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kMostDescriptors * sizeof(int))> control{};
  msghdr header{.msg_iov = &data,
                .msg_iovlen = 1,
                .msg_control = control.data(),
                .msg_controllen = control.size()};
  const ssize_t size = TEMP_FAILURE_RETRY(recvmsg(socket, &header, MSG_CMSG_CLOEXEC));
  if (size < 0) return std::nullopt;
  const cmsghdr* rights = CMSG_FIRSTHDR(&header);
  if (rights != nullptr && rights->cmsg_type == SCM_RIGHTS) {
    for (size_t at = 0; at < rights->cmsg_len - CMSG_LEN(0); at += sizeof(int)) {
      int fd = -1;
      std::memcpy(&fd, CMSG_DATA(rights) + at, sizeof fd);
      received.descriptors.emplace_back(fd);
    }
  }
  if (size == sizeof(Message) && received.message.version == kVersion &&
      (header.msg_flags & MSG_CTRUNC) == 0) {
    return received;
  }
  errno = EPROTO;
  return std::nullopt;
}

}  // namespace beaver::wire
