// Who a program is. One PEM file holds its key, its certificate, and after that the certificates of
// the authorities that it trusts, so that one rename replaces them all.
#pragma once

#include <absl/synchronization/mutex.h>

#include <memory>
#include <optional>
#include <string>

#include "common/clock.h"
#include "common/files.h"
#include "common/threads.h"

namespace beaver {

enum class Role : uint8_t { kReader, kAdmin, kSlb, kBackend, kController, kEtcd, kSite };

std::string_view Name(Role role);
StatusOr<Role> ParseRole(std::string_view text);

// Every controller's certificate has this DNS name, and no other has. Clients check for it,
// whichever address they dial.
inline constexpr const char* kControllerServerName = "controller.beaver.internal";

// A certificate names its owner by the URI "beaver://ROLE/NAME".
struct Principal {
  bool operator==(const Principal&) const = default;
  std::string Uri() const;
  std::string ToString() const;  // backend "web0"

  Role role = Role::kReader;
  std::string name;
};

struct Certificate {
  std::string pem;
  std::optional<Principal> owner;
  std::chrono::system_clock::time_point not_before;
  std::chrono::system_clock::time_point not_after;

  Status CheckInDate() const;
  std::string Expiry() const;  // For people.
};

struct Credentials {
  // The key must match the certificate, and one of the authorities must have signed that. It may be
  // out of date, since that must not keep a daemon from forwarding.
  static StatusOr<Credentials> Parse(const Path& name, const std::string& text);
  static StatusOr<Credentials> Read(const Path& path);

  // Checks another's certificate against the authorities and the clock.
  StatusOr<Certificate> Verify(const std::string& pem) const;

  std::string key;
  Certificate certificate;
  std::string authorities;
};

// Follows a file as it is replaced. A replacement that is unsound, or names another owner, is
// logged and ignored. Thread-safe.
class CredentialsFile {
 public:
  static StatusOr<std::shared_ptr<CredentialsFile>> Open(const Path& path);

  CredentialsFile(Path path, std::string text, Credentials credentials);

  // The same pointer until the file changes. It is at most a moment old.
  std::shared_ptr<const Credentials> Current();
  void ReadAgain();
  // From now on a thread of its own reads the file, so that Current never waits for a disk.
  void ReadInBackground();

  // Why the file needs attention, or empty.
  std::string Problem();
  const Path& path() const { return path_; }

 private:
  Status Replace(const std::string& text) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const Path path_;
  absl::Mutex reading_ ABSL_ACQUIRED_BEFORE(mutex_);  // So that no older text replaces a newer.
  absl::Mutex mutex_;
  std::string text_ ABSL_GUARDED_BY(mutex_);
  Status status_ ABSL_GUARDED_BY(mutex_);
  SteadyClock::time_point last_read_ ABSL_GUARDED_BY(mutex_) = SteadyClock::now();
  std::shared_ptr<const Credentials> current_ ABSL_GUARDED_BY(mutex_);
  bool in_background_ ABSL_GUARDED_BY(mutex_) = false;
  std::optional<PeriodicThread> reader_;
};

// A daemon's own credentials, which must name it. With no `file` the result is null, and that needs
// `insecure`. `what` is the TCP address in question.
StatusOr<std::shared_ptr<CredentialsFile>> OpenOwnCredentials(const Path& file,
                                                              const Principal& self, bool insecure,
                                                              std::string_view what);

}  // namespace beaver
