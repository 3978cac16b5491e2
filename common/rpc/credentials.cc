#include "common/rpc/credentials.h"

#include <absl/cleanup/cleanup.h>
#include <fmt/chrono.h>
#include <fmt/ranges.h>
#include <openssl/err.h>
#include <spdlog/spdlog.h>

#include <span>

#include "common/model/names.h"
#include "common/rpc/x509.h"

namespace beaver {
namespace {

using std::chrono::system_clock;

constexpr auto kRoleNames = std::to_array<std::string_view>(
    {"reader", "admin", "slb", "backend", "controller", "etcd", "site"});
constexpr std::string_view kUriScheme = "beaver://";
constexpr Nanos kRereadInterval = 250ms;
constexpr Nanos kExpiryWarning = 24h * 14;

std::optional<Principal> PrincipalOf(std::string_view uri) {
  if (!uri.starts_with(kUriScheme)) return std::nullopt;
  uri.remove_prefix(kUriScheme.size());
  const size_t slash = uri.find('/');
  if (slash == std::string_view::npos) return std::nullopt;
  const StatusOr<Role> role = ParseRole(uri.substr(0, slash));
  const StatusOr<std::string> name = ParseName(uri.substr(slash + 1));
  if (!role.ok() || !name.ok()) return std::nullopt;
  return Principal{*role, *name};
}

// Clamped, as the clock's range ends in the year 2262.
system_clock::time_point TimeOf(const ASN1_TIME* time) {
  std::tm parts{};
  ASN1_TIME_to_tm(time, &parts);
  return system_clock::from_time_t(std::clamp<time_t>(timegm(&parts), 0, 9'000'000'000));
}

Certificate Describe(const x509::Cert& cert) {
  Certificate result{x509::ToPem(cert), std::nullopt, TimeOf(X509_get0_notBefore(cert.get())),
                     TimeOf(X509_get0_notAfter(cert.get()))};
  const x509::Owned<GENERAL_NAMES, GENERAL_NAMES_free> names(static_cast<GENERAL_NAMES*>(
      X509_get_ext_d2i(cert.get(), NID_subject_alt_name, nullptr, nullptr)));
  for (int i = 0; i < sk_GENERAL_NAME_num(names.get()) && !result.owner; ++i) {
    const GENERAL_NAME* name = sk_GENERAL_NAME_value(names.get(), i);
    if (name->type != GEN_URI) continue;
    const ASN1_STRING* uri = name->d.uniformResourceIdentifier;
    result.owner = PrincipalOf({reinterpret_cast<const char*>(ASN1_STRING_get0_data(uri)),
                                static_cast<size_t>(ASN1_STRING_length(uri))});
  }
  return result;
}

bool IsSignedByOneOf(const x509::Cert& cert, std::span<const x509::Cert> authorities) {
  const x509::Owned<X509_STORE, X509_STORE_free> store(X509_STORE_new());
  for (const x509::Cert& authority : authorities) X509_STORE_add_cert(store.get(), authority.get());
  X509_STORE_set_flags(store.get(), X509_V_FLAG_NO_CHECK_TIME);
  const x509::Owned<X509_STORE_CTX, X509_STORE_CTX_free> context(X509_STORE_CTX_new());
  return X509_STORE_CTX_init(context.get(), store.get(), cert.get(), nullptr) == 1 &&
         X509_verify_cert(context.get()) == 1;
}

std::string FormatDate(system_clock::time_point time) {
  return fmt::format("{:%Y-%m-%dT%H:%M:%SZ}", fmt::gmtime(system_clock::to_time_t(time)));
}

}  // namespace

std::string_view Name(Role role) { return kRoleNames[static_cast<size_t>(role)]; }

StatusOr<Role> ParseRole(std::string_view text) {
  const auto* found = std::ranges::find(kRoleNames, text);
  if (found != kRoleNames.end()) return static_cast<Role>(found - kRoleNames.begin());
  return Invalid("{} is not one of: {}", Quoted(text), fmt::join(kRoleNames, ", "));
}

std::string Principal::Uri() const { return fmt::format("{}{}/{}", kUriScheme, Name(role), name); }

std::string Principal::ToString() const { return fmt::format("{} {}", Name(role), Quoted(name)); }

Status Certificate::CheckInDate() const {
  const auto now = system_clock::now();
  if (now > not_after) return Failure("the certificate expired at {}", Expiry());
  if (now >= not_before) return OkStatus();
  return Failure("the certificate is valid only from {}; check the clock", FormatDate(not_before));
}

std::string Certificate::Expiry() const { return FormatDate(not_after); }

// gRPC shares this thread's queue of OpenSSL errors, and would take ours for its own.
StatusOr<Credentials> Credentials::Parse(const Path& name, const std::string& text) {
  const absl::Cleanup forget_errors = ERR_clear_error;
  const x509::Key key = x509::ReadKey(text);
  const std::vector<x509::Cert> certs = x509::ReadCerts(text);
  if (!key || certs.size() < 2) {
    return Invalid(
        "{} must hold a key with no passphrase, its certificate, and the authority's certificate; "
        "\"beaverctl pki issue\" makes such a file",
        name.native());
  }
  if (X509_check_private_key(certs.front().get(), key.get()) != 1) {
    return Invalid("{}: the key is not that of the first certificate", name.native());
  }
  const std::span trusted = std::span(certs).subspan(1);
  if (!IsSignedByOneOf(certs.front(), trusted)) {
    return Invalid("{}: none of its authorities signed its certificate", name.native());
  }
  Credentials credentials{x509::ToPem(key), Describe(certs.front())};
  for (const x509::Cert& authority : trusted) credentials.authorities += x509::ToPem(authority);
  return credentials;
}

StatusOr<Credentials> Credentials::Read(const Path& path) {
  ASSIGN_OR_RETURN(const std::string text, ReadFile(path));
  return Parse(path, text);
}

StatusOr<Certificate> Credentials::Verify(const std::string& pem) const {
  const absl::Cleanup forget_errors = ERR_clear_error;
  const std::vector<x509::Cert> certs = x509::ReadCerts(pem);
  if (certs.empty() || !IsSignedByOneOf(certs.front(), x509::ReadCerts(authorities))) {
    return Failure("the certificate is not from a trusted authority");
  }
  Certificate verified = Describe(certs.front());
  RETURN_IF_ERROR(verified.CheckInDate());
  return verified;
}

StatusOr<std::shared_ptr<CredentialsFile>> CredentialsFile::Open(const Path& path) {
  ASSIGN_OR_RETURN(std::string text, ReadFile(path));
  ASSIGN_OR_RETURN(Credentials credentials, Credentials::Parse(path, text));
  return std::make_shared<CredentialsFile>(path, std::move(text), std::move(credentials));
}

CredentialsFile::CredentialsFile(Path path, std::string text, Credentials credentials)
    : path_(std::move(path)),
      text_(std::move(text)),
      current_(std::make_shared<Credentials>(std::move(credentials))) {}

std::shared_ptr<const Credentials> CredentialsFile::Current() {
  absl::ReleasableMutexLock lock(&mutex_);
  if (in_background_ || SteadyClock::now() - last_read_ < kRereadInterval) return current_;
  lock.Release();
  ReadAgain();
  const absl::MutexLock again(&mutex_);
  return current_;
}

void CredentialsFile::ReadInBackground() {
  const absl::MutexLock lock(&mutex_);
  in_background_ = true;
  reader_.emplace(kRereadInterval, [this] { ReadAgain(); });
}

void CredentialsFile::ReadAgain() {
  const absl::MutexLock reading(&reading_);
  const StatusOr<std::string> text = ReadFile(path_);
  const absl::MutexLock lock(&mutex_);
  last_read_ = SteadyClock::now();
  const Status status = text.ok() ? Replace(*text) : text.status();
  if (!status.ok() && status != status_) {
    spdlog::error("keeping the certificate in use: {}", Message(status));
  }
  status_ = status;
}

Status CredentialsFile::Replace(const std::string& text) {
  if (text == text_) return OkStatus();
  ASSIGN_OR_RETURN(Credentials credentials, Credentials::Parse(path_, text));
  if (credentials.certificate.owner != current_->certificate.owner) {
    return Invalid("{} now names another owner", path_.native());
  }
  text_ = text;
  current_ = std::make_shared<Credentials>(std::move(credentials));
  spdlog::info("read {}, which lasts until {}", path_.native(), current_->certificate.Expiry());
  return OkStatus();
}

std::string CredentialsFile::Problem() {
  const std::shared_ptr<const Credentials> credentials = Current();
  if (credentials->certificate.not_after - system_clock::now() < kExpiryWarning) {
    return fmt::format("{} lasts only until {}", path_.native(), credentials->certificate.Expiry());
  }
  const absl::MutexLock lock(&mutex_);
  return Message(status_);
}

StatusOr<std::shared_ptr<CredentialsFile>> OpenOwnCredentials(const Path& file,
                                                              const Principal& self, bool insecure,
                                                              std::string_view what) {
  if (file.empty() && insecure) return nullptr;
  if (file.empty()) {
    return Failure(
        "gRPC over TCP ({}) needs TLS: set tls to a file from \"beaverctl pki issue\", or pass "
        "--insecure if that network is trusted",
        what);
  }
  ASSIGN_OR_RETURN(std::shared_ptr<CredentialsFile> credentials, CredentialsFile::Open(file));
  const std::optional<Principal> owner = credentials->Current()->certificate.owner;
  if (owner == self) return credentials;
  return Invalid("{} is for {}, but this is {}", file.native(),
                 owner ? owner->ToString() : "no role of Beaver's", self.ToString());
}

}  // namespace beaver
