#include "common/rpc/datagram_keys.h"

#include <openssl/hmac.h>
#include <openssl/rand.h>

#include "common/numbers.h"

namespace beaver {
namespace {

constexpr size_t kTagSize = 16;
constexpr uint64_t kReplayWindow = 64;

std::array<uint8_t, EVP_MAX_MD_SIZE> TagOf(const std::string& key, std::span<const uint8_t> bytes) {
  std::array<uint8_t, EVP_MAX_MD_SIZE> tag{};
  if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), bytes.data(), bytes.size(),
           tag.data(), nullptr) == nullptr) {
    throw std::runtime_error("OpenSSL has no HMAC-SHA-256");
  }
  return tag;
}

}  // namespace

std::string DatagramKeys::NewKey() {
  std::string key(kKeySize, '\0');
  if (RAND_bytes(reinterpret_cast<uint8_t*>(key.data()), kKeySize) != 1) {
    throw std::runtime_error("OpenSSL has no random numbers");
  }
  return key;
}

void DatagramKeys::Set(Incarnation member, std::string key) {
  const absl::MutexLock lock(&mutex_);
  links_.erase(member);
  if (!key.empty()) links_[member].key = std::move(key);
}

void DatagramKeys::Seal(Incarnation member, std::vector<uint8_t>& bytes) {
  const absl::MutexLock lock(&mutex_);
  const auto link = links_.find(member);
  if (link == links_.end()) return;
  const size_t size = bytes.size();
  bytes.resize(size + kTrailerSize);
  StoreBig(&bytes[size], ++link->second.sent);
  const auto tag = TagOf(link->second.key, std::span(bytes).first(bytes.size() - kTagSize));
  std::copy_n(tag.begin(), kTagSize, bytes.end() - kTagSize);
}

std::optional<DatagramDrop> DatagramKeys::Open(Incarnation member, std::span<const uint8_t> bytes) {
  const absl::MutexLock lock(&mutex_);
  const auto found = links_.find(member);
  if (found == links_.end()) return std::nullopt;
  Link& link = found->second;
  if (bytes.size() < kTrailerSize ||
      CRYPTO_memcmp(TagOf(link.key, bytes.first(bytes.size() - kTagSize)).data(),
                    bytes.last(kTagSize).data(), kTagSize) != 0) {
    return DatagramDrop::kBadMac;
  }
  const auto number = LoadBig<uint64_t>(bytes.last(kTrailerSize).data());
  if (number > link.highest) {
    link.seen = number - link.highest < kReplayWindow ? link.seen << (number - link.highest) : 0;
    link.highest = number;
  }
  const uint64_t age = link.highest - number;
  if (age >= kReplayWindow || (link.seen >> age & 1) != 0) return DatagramDrop::kReplayed;
  link.seen |= uint64_t{1} << age;
  return std::nullopt;
}

}  // namespace beaver
