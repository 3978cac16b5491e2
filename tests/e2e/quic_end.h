#pragma once

#include <gnutls/gnutls.h>
#include <ngtcp2/ngtcp2_crypto.h>

#include "tests/e2e/sockets.h"

namespace beaver::test {

// One end of one QUIC connection with one stream, through ngtcp2. It acts only in Step.
class QuicEnd {
 public:
  // A server, whose connection ids bear `server_id`. `pem` holds its key and certificate.
  QuicEnd(UniqueFd socket, uint8_t server_id, const Path& pem);
  // A client, which takes any certificate.
  explicit QuicEnd(UniqueFd connected);
  QuicEnd(const QuicEnd&) = delete;
  ~QuicEnd();

  void Step();
  void Send(char byte) { sent_.at(queued_++) = byte; }
  // Goes on from another socket, with a new connection id. False if it has none to spare yet.
  bool Migrate(UniqueFd& connected);

  const std::string& received() const { return received_; }
  int strays() const { return strays_; }  // Datagrams of a connection that it does not have.

 private:
  static ngtcp2_callbacks Callbacks();
  ngtcp2_cid NewId() const;
  ngtcp2_path PathTo(sockaddr_storage& remote, const UniqueFd& socket);
  void Open(const ngtcp2_path& path, const ngtcp2_pkt_hd* initial);
  void Read();
  void Write();

  UniqueFd socket_;
  std::optional<uint8_t> server_id_;
  sockaddr_storage local_{};
  gnutls_certificate_credentials_t credentials_ = nullptr;
  gnutls_session_t tls_ = nullptr;
  ngtcp2_conn* connection_ = nullptr;
  ngtcp2_crypto_conn_ref reference_{};
  int64_t stream_ = -1;
  std::array<uint8_t, 256> sent_{};  // The library reads it until it is acknowledged.
  size_t queued_ = 0;
  size_t written_ = 0;
  std::string received_;
  int strays_ = 0;
};

}  // namespace beaver::test
