#include "tools/client/pki.h"

#include <absl/strings/ascii.h>
#include <openssl/err.h>
#include <sys/stat.h>

#include "common/address.h"
#include "common/daemon.h"
#include "common/rpc/x509.h"

namespace beaver {
namespace {

constexpr const char* kSigning = "ca.pem";
constexpr const char* kNext = "ca-next.pem";
constexpr const char* kPrevious = "ca-previous.pem";
constexpr const char* kPublic = "ca.crt";
constexpr Nanos kAuthorityLifetime = 24h * 365 * 20;
constexpr std::chrono::seconds kClockLeeway = 1h;

using Extensions = std::vector<std::pair<int, std::string>>;

struct KeyPair {
  x509::Key key;
  x509::Cert cert;
};

// With no `issuer` it signs itself.
StatusOr<KeyPair> NewKeyPair(const std::string& name, Nanos lifetime, Extensions extensions,
                             const KeyPair* issuer) {
  KeyPair pair{x509::Key(EVP_EC_gen("P-256")), x509::Cert(X509_new())};
  const KeyPair& signer = issuer != nullptr ? *issuer : pair;
  X509* cert = pair.cert.get();
  bool ok =
      pair.key && X509_set_version(cert, X509_VERSION_3) == 1 &&
      ASN1_INTEGER_set_uint64(X509_get_serialNumber(cert), RandomBits() >> 1 | 1) == 1 &&
      X509_gmtime_adj(X509_getm_notBefore(cert), -kClockLeeway.count()) != nullptr &&
      X509_gmtime_adj(X509_getm_notAfter(cert), lifetime / 1s) != nullptr &&
      X509_NAME_add_entry_by_txt(X509_get_subject_name(cert), "CN", MBSTRING_ASC,
                                 reinterpret_cast<const uint8_t*>(name.c_str()), -1, -1, 0) == 1 &&
      X509_set_issuer_name(cert, X509_get_subject_name(signer.cert.get())) == 1 &&
      X509_set_pubkey(cert, pair.key.get()) == 1;
  X509V3_CTX context;
  X509V3_set_ctx(&context, signer.cert.get(), cert, nullptr, nullptr, 0);
  extensions.emplace_back(NID_subject_key_identifier, "hash");
  if (issuer != nullptr) extensions.emplace_back(NID_authority_key_identifier, "keyid");
  for (const auto& [id, value] : extensions) {
    const x509::Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
        X509V3_EXT_conf_nid(nullptr, &context, id, value.c_str()));
    ok = ok && extension && X509_add_ext(cert, extension.get(), -1) == 1;
  }
  if (ok && X509_sign(cert, signer.key.get(), EVP_sha256()) != 0) return pair;
  const char* reason = ERR_reason_error_string(ERR_get_error());
  return Failure("cannot make the certificate: {}", reason != nullptr ? reason : "OpenSSL failed");
}

Status WriteAuthority(const Path& file) {
  ASSIGN_OR_RETURN(
      const KeyPair pair,
      NewKeyPair(fmt::format("Beaver authority {:016x}", RandomBits()), kAuthorityLifetime,
                 {{NID_basic_constraints, "critical,CA:TRUE,pathlen:0"},
                  {NID_key_usage, "critical,keyCertSign"}},
                 nullptr));
  return ReplaceFile(file, x509::ToPem(pair.key) + x509::ToPem(pair.cert));
}

StatusOr<KeyPair> ReadAuthority(const Path& file) {
  ASSIGN_OR_RETURN(const std::string text, ReadFile(file));
  x509::Key key = x509::ReadKey(text);
  std::vector<x509::Cert> certs = x509::ReadCerts(text);
  if (!key || certs.empty() || X509_check_private_key(certs.front().get(), key.get()) != 1) {
    return Invalid("{} does not hold an authority's key and certificate", file.native());
  }
  return KeyPair{std::move(key), std::move(certs.front())};
}

StatusOr<std::string> AlternativeNames(const Authority::Order& order) {
  const Role role = order.owner.role;
  if (order.hosts.empty() == (role == Role::kEtcd)) {
    return Invalid("the role etcd needs --host, and no other role takes it");
  }
  std::string names = "URI:" + order.owner.Uri();
  if (role == Role::kController) names += fmt::format(",DNS:{}", kControllerServerName);
  for (const std::string& host : order.hosts) {
    const bool literal = IpAddress::Parse(host).ok();
    const bool plain = std::ranges::all_of(
        host, [](char c) { return absl::ascii_isalnum(c) || c == '.' || c == '-'; });
    if (!literal && (!plain || host.empty() ||
                     absl::AsciiStrToLower(host).starts_with(kControllerServerName))) {
      return Invalid("{} is not a host's name or address", Quoted(host));
    }
    names += (literal ? ",IP:" : ",DNS:") + host;
  }
  return names;
}

bool FileExists(const Path& path) { return access(path.c_str(), F_OK) == 0; }

}  // namespace

Status Authority::Create() const {
  RETURN_IF_ERROR(MakeFolder(folder_, 0700));
  if (FileExists(folder_ / kSigning)) {
    return Error(StatusCode::kAlreadyExists,
                 "{} holds an authority already; \"pki rotate\" replaces it", folder_.native());
  }
  RETURN_IF_ERROR(WriteAuthority(folder_ / kSigning));
  return Publish();
}

// Each step is one rename or unlink, so a crash leaves it either taken or not.
StatusOr<Authority::Step> Authority::Rotate() const {
  RETURN_IF_ERROR(Trusted().status());
  Step step = Step::kNewTrusted;
  if (FileExists(folder_ / kNext)) {
    ASSIGN_OR_RETURN(const std::string old, ReadFile(folder_ / kSigning));
    RETURN_IF_ERROR(ReplaceFile(folder_ / kPrevious, old));
    if (rename((folder_ / kNext).c_str(), (folder_ / kSigning).c_str()) != 0) {
      return ErrnoError("cannot replace {}", (folder_ / kSigning).native());
    }
    step = Step::kNewSigns;
  } else if (unlink((folder_ / kPrevious).c_str()) == 0) {
    step = Step::kOldDropped;
  } else {
    RETURN_IF_ERROR(WriteAuthority(folder_ / kNext));
  }
  RETURN_IF_ERROR(Publish());
  return step;
}

// The signing one comes first.
StatusOr<std::string> Authority::Trusted() const {
  if (!FileExists(folder_ / kSigning)) {
    return Error(StatusCode::kNotFound,
                 "{} holds no authority; make one with \"beaverctl pki init\"", folder_.native());
  }
  std::string certs;
  for (const char* name : {kSigning, kNext, kPrevious}) {
    if (!FileExists(folder_ / name)) continue;
    ASSIGN_OR_RETURN(const KeyPair authority, ReadAuthority(folder_ / name));
    certs += x509::ToPem(authority.cert);
  }
  return certs;
}

Status Authority::Publish() const {
  ASSIGN_OR_RETURN(const std::string trusted, Trusted());
  RETURN_IF_ERROR(WriteFile(folder_ / kPublic, trusted));
  return Sync(folder_);
}

Status Authority::Issue(const Order& order, const Path& file) const {
  ASSIGN_OR_RETURN(const std::string names, AlternativeNames(order));
  ASSIGN_OR_RETURN(const std::string trusted, Trusted());
  ASSIGN_OR_RETURN(const KeyPair authority, ReadAuthority(folder_ / kSigning));
  if (FileExists(file) && !Credentials::Read(file).ok()) {
    return Failure("{} is not an issued certificate; remove it, or choose another file",
                   file.native());
  }
  const bool serves = order.owner.role == Role::kController || order.owner.role == Role::kEtcd ||
                      order.owner.role == Role::kSite;
  ASSIGN_OR_RETURN(const KeyPair pair,
                   NewKeyPair(order.owner.name, order.lifetime,
                              {{NID_basic_constraints, "critical,CA:FALSE"},
                               {NID_key_usage, "critical,digitalSignature"},
                               {NID_ext_key_usage, serves ? "serverAuth,clientAuth" : "clientAuth"},
                               {NID_subject_alt_name, names}},
                              &authority));
  struct stat old {};
  const bool replaces = stat(file.c_str(), &old) == 0;
  RETURN_IF_ERROR(ReplaceFile(std::filesystem::absolute(file),
                              x509::ToPem(pair.key) + x509::ToPem(pair.cert) + trusted));
  if (replaces && chown(file.c_str(), old.st_uid, old.st_gid) != 0) {
    return ErrnoError("cannot keep the owner of {}", file.native());
  }
  return OkStatus();
}

bool Authority::IsCurrent(const Order& order, const Path& file) const {
  const StatusOr<Credentials> old = Credentials::Read(file);
  const StatusOr<std::string> trusted = Trusted();
  if (!old.ok() || !trusted.ok() || old->authorities != *trusted) return false;
  const Certificate& certificate = old->certificate;
  const x509::Cert cert = std::move(x509::ReadCerts(certificate.pem).front());
  const auto is_named = [&](const std::string& host) {
    return X509_check_ip_asc(cert.get(), host.c_str(), 0) == 1 ||
           X509_check_host(cert.get(), host.data(), host.size(), 0, nullptr) == 1;
  };
  return certificate.owner == order.owner && std::ranges::all_of(order.hosts, is_named) &&
         certificate.not_after - std::chrono::system_clock::now() > order.lifetime / 3;
}

}  // namespace beaver
