// OpenSSL's keys and certificates, with owners, to and from PEM.
#pragma once

#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include <memory>
#include <string>
#include <vector>

namespace beaver::x509 {

template <auto kFree>
struct Deleter {
  void operator()(auto* object) const { kFree(object); }
};
template <typename T, auto kFree>
using Owned = std::unique_ptr<T, Deleter<kFree>>;

using Key = Owned<EVP_PKEY, EVP_PKEY_free>;
using Cert = Owned<X509, X509_free>;
using Buffer = Owned<BIO, BIO_free>;

inline Buffer Reading(const std::string& text) {
  return Buffer(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())));
}

// Null if there is none, or it has a passphrase.
inline Key ReadKey(const std::string& pem) {
  const auto no_passphrase = [](char*, int, int, void*) { return -1; };
  return Key(PEM_read_bio_PrivateKey(Reading(pem).get(), nullptr, no_passphrase, nullptr));
}

inline std::vector<Cert> ReadCerts(const std::string& pem) {
  std::vector<Cert> certs;
  const Buffer buffer = Reading(pem);
  while (X509* cert = PEM_read_bio_X509(buffer.get(), nullptr, nullptr, nullptr)) {
    certs.emplace_back(cert);
  }
  return certs;
}

inline std::string TextOf(const Buffer& buffer) {
  char* data = nullptr;
  const auto size = static_cast<size_t>(BIO_get_mem_data(buffer.get(), &data));
  return {data, size};
}

inline std::string ToPem(const Key& key) {
  const Buffer buffer(BIO_new(BIO_s_mem()));
  PEM_write_bio_PrivateKey(buffer.get(), key.get(), nullptr, nullptr, 0, nullptr, nullptr);
  return TextOf(buffer);
}

inline std::string ToPem(const Cert& cert) {
  const Buffer buffer(BIO_new(BIO_s_mem()));
  PEM_write_bio_X509(buffer.get(), cert.get());
  return TextOf(buffer);
}

}  // namespace beaver::x509
