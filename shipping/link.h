#pragma once

#include <google/protobuf/message_lite.h>

#include <functional>
#include <memory>
#include <optional>
#include <stop_token>

#include "common/address.h"
#include "common/rpc/credentials.h"

struct ssl_st;

namespace beaver::shipping {

// A connection between two partners: TCP, with mutual TLS unless there are no credentials. Each
// message is its size, in four bytes, big-endian, and then a protobuf message.
//
// Its calls block, and fail after a few seconds with no progress, or soon after a stop.
class Link {
 public:
  // The other end must send something this often.
  static constexpr Nanos kPatience = 5s;

  // Who is at each end.
  struct Ends {
    std::shared_ptr<CredentialsFile> credentials;
    IpAddress own;
    std::string partner;
    Endpoint partner_endpoint;
  };

  static StatusOr<std::unique_ptr<Link>> Dial(const Ends& ends, const std::stop_token& stop);
  static StatusOr<std::unique_ptr<Link>> Accept(UniqueFd socket, const Ends& ends,
                                                const std::stop_token& stop);

  Status Send(const google::protobuf::MessageLite& message);
  Status Receive(google::protobuf::MessageLite& message);
  // Whether Receive has something to start on.
  bool HasMore() const;
  int fd() const { return socket_.get(); }

 private:
  Link(UniqueFd socket, Ends ends, const std::stop_token& stop);

  Status Secure(bool as_server);
  Status CheckPartner();
  Status ReadExactly(std::string& bytes);
  Status Lost(int64_t result) const;

  const UniqueFd socket_;
  const Ends ends_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> tls_;
  std::shared_ptr<const Credentials> checked_by_;
  Certificate partner_certificate_;
  const std::stop_callback<std::function<void()>> on_stop_;
};

// On every address of both families. It does not block.
StatusOr<UniqueFd> ListenForPartner(uint16_t port);

}  // namespace beaver::shipping
