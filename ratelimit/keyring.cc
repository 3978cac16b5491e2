#include "ratelimit/keyring.h"

#include <absl/cleanup/cleanup.h>
#include <openssl/err.h>
#include <openssl/sha.h>

#include "common/check.h"
#include "common/model/names.h"
#include "common/numbers.h"

namespace beaver::ratelimit {
namespace {

constexpr std::string_view kMagic = "BVL";
constexpr uint8_t kWireVersion = 1;
constexpr size_t kSenderOffset = 4;
constexpr size_t kX25519Size = 32;
constexpr Nanos kEarlierRunsLast = 1h;

const uint8_t* BytesOf(std::string_view text) {
  return reinterpret_cast<const uint8_t*>(text.data());
}

}  // namespace

Keyring::Keyring(Incarnation self)
    : self_(self),
      key_(EVP_PKEY_Q_keygen(nullptr, nullptr, "X25519")),
      public_key_(kX25519Size, '\0') {
  size_t size = public_key_.size();
  BEAVER_CHECK(key_ && EVP_PKEY_get_raw_public_key(
                           key_.get(), reinterpret_cast<uint8_t*>(public_key_.data()), &size) == 1);
}

std::optional<Endpoint> Keyring::EndpointOf(Incarnation node) const {
  const auto contact = contacts_.find(node);
  return contact == contacts_.end() ? std::nullopt : std::optional(contact->second.endpoint);
}

bool Keyring::Learn(const gossip::Card& card, Time now) {
  const Incarnation node(card.incarnation());
  const StatusOr<Endpoint> endpoint = Endpoint::Parse(card.endpoint());
  if (!endpoint.ok() || !ParseName(card.name()).ok() || card.public_key().size() != kX25519Size ||
      node == self_ || node == Incarnation()) {
    return false;
  }
  const auto [entry, is_new] = contacts_.try_emplace(node, card, *endpoint, now);
  if (is_new) {
    ForgetEarlierRuns(card, now);
    runs_.emplace(std::pair(card.kind(), card.name()), node);
    return true;
  }
  Contact& known = entry->second;
  if (known.card.public_key() != card.public_key() || known.card.name() != card.name() ||
      known.card.kind() != card.kind()) {
    return false;
  }
  known.endpoint = *endpoint;
  known.learnt = now;
  return true;
}

// Only a run that has been replaced may go. To learn one again would start its numbers again.
void Keyring::ForgetEarlierRuns(const gossip::Card& card, Time now) {
  auto [run, end] = runs_.equal_range({card.kind(), card.name()});
  while (run != end) {
    if (now - contacts_.at(run->second).learnt < kEarlierRunsLast) {
      ++run;
      continue;
    }
    secrets_.Set(run->second, "");
    contacts_.erase(run->second);
    run = runs_.erase(run);
  }
}

bool Keyring::AgreeOnSecret(Incarnation node) {
  const auto contact = contacts_.find(node);
  if (contact == contacts_.end()) return false;
  if (contact->second.has_secret) return true;

  const absl::Cleanup forget_errors = ERR_clear_error;
  const std::string& theirs = contact->second.card.public_key();
  const x509::Key peer(
      EVP_PKEY_new_raw_public_key(EVP_PKEY_X25519, nullptr, BytesOf(theirs), theirs.size()));
  const x509::Owned<EVP_PKEY_CTX, EVP_PKEY_CTX_free> context(EVP_PKEY_CTX_new(key_.get(), nullptr));
  std::string shared(kX25519Size, '\0');
  size_t size = shared.size();
  if (!peer || EVP_PKEY_derive_init(context.get()) != 1 ||
      EVP_PKEY_derive_set_peer(context.get(), peer.get()) != 1 ||
      EVP_PKEY_derive(context.get(), reinterpret_cast<uint8_t*>(shared.data()), &size) != 1) {
    return false;
  }
  shared +=
      fmt::format("{:016x}{:016x}", std::min(self_, node).value(), std::max(self_, node).value());
  std::string secret(SHA256_DIGEST_LENGTH, '\0');
  SHA256(BytesOf(shared), shared.size(), reinterpret_cast<uint8_t*>(secret.data()));
  secrets_.Set(node, std::move(secret));
  contact->second.has_secret = true;
  return true;
}

std::string Keyring::Seal(Incarnation to, const gossip::Datagram& datagram) {
  if (!AgreeOnSecret(to)) return "";
  std::vector<uint8_t> bytes(kHeaderSize + datagram.ByteSizeLong());
  *std::ranges::copy(kMagic, bytes.begin()).out = kWireVersion;
  StoreBig(&bytes[kSenderOffset], self_.value());
  datagram.SerializeWithCachedSizesToArray(bytes.data() + kHeaderSize);
  secrets_.Seal(to, bytes);
  return {bytes.begin(), bytes.end()};
}

std::variant<Sealer::Opened, DatagramDrop> Keyring::Open(std::string_view bytes) {
  if (bytes.size() < kOverhead) return DatagramDrop::kTruncated;
  if (!bytes.starts_with(kMagic)) return DatagramDrop::kBadMagic;
  if (bytes[kMagic.size()] != kWireVersion) return DatagramDrop::kUnknownVersion;
  Opened opened{Incarnation(LoadBig<uint64_t>(BytesOf(bytes) + kSenderOffset))};
  if (!AgreeOnSecret(opened.from)) return DatagramDrop::kWrongIncarnation;
  if (const auto drop = secrets_.Open(opened.from, {BytesOf(bytes), bytes.size()})) return *drop;
  if (!opened.datagram.ParseFromArray(&bytes[kHeaderSize], bytes.size() - kOverhead))
    return DatagramDrop::kBadField;
  return opened;
}

}  // namespace beaver::ratelimit
