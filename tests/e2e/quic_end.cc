#include "tests/e2e/quic_end.h"

#include <gnutls/crypto.h>
#include <ngtcp2/ngtcp2_crypto_gnutls.h>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

constexpr size_t kQuicIdSize = 8;

ngtcp2_tstamp QuicNow() { return SteadyClock::now().time_since_epoch().count(); }

void MustQuic(int64_t result, const char* what) {
  if (result < 0) Must(Failure("{} fails with {}", what, result));
}

}  // namespace

QuicEnd::QuicEnd(UniqueFd socket, uint8_t server_id, const Path& pem)
    : socket_(std::move(socket)), server_id_(server_id) {
  gnutls_certificate_allocate_credentials(&credentials_);
  const std::string text = Must(ReadFile(pem));
  std::string own = text.substr(0, text.find("-----BEGIN", text.find("END CERTIFICATE")));
  const gnutls_datum_t datum{reinterpret_cast<uint8_t*>(own.data()),
                             static_cast<unsigned>(own.size())};
  MustQuic(gnutls_certificate_set_x509_key_mem(credentials_, &datum, &datum, GNUTLS_X509_FMT_PEM),
           "reading the key");
}

QuicEnd::QuicEnd(UniqueFd connected) : socket_(std::move(connected)) {
  gnutls_certificate_allocate_credentials(&credentials_);
  sockaddr_storage remote = RemoteEnd(socket_).ToSockaddr();
  Open(PathTo(remote, socket_), nullptr);
}

QuicEnd::~QuicEnd() {
  ngtcp2_conn_del(connection_);
  gnutls_deinit(tls_);
  gnutls_certificate_free_credentials(credentials_);
}

// The draft's first octet holds the length of the rest.
ngtcp2_cid QuicEnd::NewId() const {
  ngtcp2_cid id{.datalen = kQuicIdSize};
  gnutls_rnd(GNUTLS_RND_NONCE, id.data, id.datalen);
  id.data[0] = server_id_ ? kQuicIdSize - 1 : 0xff;
  id.data[1] = server_id_.value_or(0);
  return id;
}

ngtcp2_callbacks QuicEnd::Callbacks() {
  return {.client_initial = ngtcp2_crypto_client_initial_cb,
          .recv_client_initial = ngtcp2_crypto_recv_client_initial_cb,
          .recv_crypto_data = ngtcp2_crypto_recv_crypto_data_cb,
          .encrypt = ngtcp2_crypto_encrypt_cb,
          .decrypt = ngtcp2_crypto_decrypt_cb,
          .hp_mask = ngtcp2_crypto_hp_mask_cb,
          .recv_stream_data =
              [](ngtcp2_conn*, uint32_t, int64_t stream, uint64_t, const uint8_t* data, size_t size,
                 void* self, void*) {
                static_cast<QuicEnd*>(self)->stream_ = stream;
                static_cast<QuicEnd*>(self)->received_.append(data, data + size);
                return 0;
              },
          .recv_retry = ngtcp2_crypto_recv_retry_cb,
          .rand = [](uint8_t* bytes, size_t size,
                     const ngtcp2_rand_ctx*) { gnutls_rnd(GNUTLS_RND_NONCE, bytes, size); },
          .get_new_connection_id =
              [](ngtcp2_conn*, ngtcp2_cid* id, uint8_t* token, size_t, void* self) {
                *id = static_cast<QuicEnd*>(self)->NewId();
                return gnutls_rnd(GNUTLS_RND_NONCE, token, NGTCP2_STATELESS_RESET_TOKENLEN);
              },
          .update_key = ngtcp2_crypto_update_key_cb,
          .delete_crypto_aead_ctx = ngtcp2_crypto_delete_crypto_aead_ctx_cb,
          .delete_crypto_cipher_ctx = ngtcp2_crypto_delete_crypto_cipher_ctx_cb,
          .get_path_challenge_data = ngtcp2_crypto_get_path_challenge_data_cb,
          .version_negotiation = ngtcp2_crypto_version_negotiation_cb};
}

ngtcp2_path QuicEnd::PathTo(sockaddr_storage& remote, const UniqueFd& socket) {
  local_ = LocalEnd(socket).ToSockaddr();
  return {{reinterpret_cast<sockaddr*>(&local_), sizeof(sockaddr_in)},
          {reinterpret_cast<sockaddr*>(&remote), sizeof(sockaddr_in)}};
}

void QuicEnd::Open(const ngtcp2_path& path, const ngtcp2_pkt_hd* initial) {
  ngtcp2_settings settings;
  ngtcp2_settings_default(&settings);
  settings.initial_ts = QuicNow();
  settings.handshake_timeout = UINT64_MAX;
  settings.no_pmtud = 1;
  ngtcp2_transport_params limits;
  ngtcp2_transport_params_default(&limits);
  limits.initial_max_streams_bidi = 1;
  limits.initial_max_data = limits.initial_max_stream_data_bidi_local =
      limits.initial_max_stream_data_bidi_remote = sent_.size();
  limits.active_connection_id_limit = 8;
  const ngtcp2_callbacks callbacks = Callbacks();
  const ngtcp2_cid own = NewId();
  const ngtcp2_cid other = initial != nullptr ? initial->scid : NewId();
  if (initial != nullptr) limits.original_dcid = initial->dcid;
  MustQuic(initial != nullptr
               ? ngtcp2_conn_server_new(&connection_, &other, &own, &path, initial->version,
                                        &callbacks, &settings, &limits, nullptr, this)
               : ngtcp2_conn_client_new(&connection_, &other, &own, &path, NGTCP2_PROTO_VER_V1,
                                        &callbacks, &settings, &limits, nullptr, this),
           "opening");

  gnutls_init(&tls_, (server_id_ ? GNUTLS_SERVER : GNUTLS_CLIENT) | GNUTLS_NO_TICKETS);
  MustQuic((server_id_ ? ngtcp2_crypto_gnutls_configure_server_session
                       : ngtcp2_crypto_gnutls_configure_client_session)(tls_),
           "TLS");
  MustQuic(gnutls_priority_set_direct(
               tls_, "%DISABLE_TLS13_COMPAT_MODE:NORMAL:-VERS-ALL:+VERS-TLS1.3", nullptr),
           "TLS");
  gnutls_credentials_set(tls_, GNUTLS_CRD_CERTIFICATE, credentials_);
  reference_ = {
      [](ngtcp2_crypto_conn_ref* self) { return static_cast<ngtcp2_conn*>(self->user_data); },
      connection_};
  gnutls_session_set_ptr(tls_, &reference_);
  ngtcp2_conn_set_tls_native_handle(connection_, tls_);
}

bool QuicEnd::Migrate(UniqueFd& connected) {
  sockaddr_storage remote = RemoteEnd(connected).ToSockaddr();
  const ngtcp2_path path = PathTo(remote, connected);
  if (ngtcp2_conn_initiate_immediate_migration(connection_, &path, QuicNow()) != 0) return false;
  std::swap(socket_, connected);
  return true;
}

void QuicEnd::Step() {
  Read();
  if (connection_ == nullptr) return;
  MustQuic(ngtcp2_conn_handle_expiry(connection_, QuicNow()), "a timer");
  if (stream_ < 0 && !server_id_ &&
      ngtcp2_conn_open_bidi_stream(connection_, &stream_, nullptr) != 0)
    stream_ = -1;
  Write();
}

void QuicEnd::Read() {
  std::array<uint8_t, 2048> packet;
  while (true) {
    sockaddr_storage remote{};
    socklen_t remote_size = sizeof remote;
    const ssize_t size = recvfrom(socket_.get(), packet.data(), packet.size(), MSG_DONTWAIT,
                                  reinterpret_cast<sockaddr*>(&remote), &remote_size);
    if (size < 0) return;
    const ngtcp2_path path = PathTo(remote, socket_);
    if (ngtcp2_pkt_hd initial;
        connection_ == nullptr && ngtcp2_accept(&initial, packet.data(), size) == 0)
      Open(path, &initial);
    if (connection_ == nullptr) {
      ++strays_;
    } else {
      MustQuic(ngtcp2_conn_read_pkt(connection_, &path, nullptr, packet.data(), size, QuicNow()),
               "reading");
    }
  }
}

void QuicEnd::Write() {
  std::array<uint8_t, NGTCP2_MAX_UDP_PAYLOAD_SIZE> packet;
  ngtcp2_path_storage way;
  ngtcp2_path_storage_zero(&way);
  while (true) {
    const ngtcp2_vec data{sent_.data() + written_, stream_ < 0 ? 0 : queued_ - written_};
    ngtcp2_ssize taken = 0;
    const ngtcp2_ssize size = ngtcp2_conn_writev_stream(
        connection_, &way.path, nullptr, packet.data(), packet.size(), &taken, 0,
        data.len == 0 ? -1 : stream_, &data, data.len == 0 ? 0 : 1, QuicNow());
    MustQuic(size, "writing");
    if (size == 0) return;
    written_ += std::max<ngtcp2_ssize>(taken, 0);
    sendto(socket_.get(), packet.data(), size, 0, way.path.remote.addr, way.path.remote.addrlen);
  }
}

}  // namespace beaver::test
