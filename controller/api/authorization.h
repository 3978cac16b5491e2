// Who is calling, and what they may do. docs/security.md has the table.
#pragma once

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_context.h>

#include "common/rpc/credentials.h"

namespace beaver::controller {

// A caller with no certificate came over the Unix socket, or to a controller with no TLS, and may
// do anything.
class Caller {
 public:
  // `own` is the controller's file, or null.
  static StatusOr<Caller> Identify(const grpc::ServerContextBase& context, CredentialsFile* own);

  Status MayRead() const;
  Status MayChange() const;
  Status MayActAsPeer() const;
  Status MayActAs(const Principal& member) const;

  // For a long call. An error once the certificate has expired, or its authority is not trusted.
  Status CheckAgain();

  const std::optional<Principal>& principal() const { return certificate_.owner; }

 private:
  Status Require(std::initializer_list<Role> roles, std::string_view to) const;

  CredentialsFile* own_ = nullptr;
  std::shared_ptr<const Credentials> checked_by_;
  Certificate certificate_;
};

// Each handshake uses what the file holds by then, and needs a client's certificate. The result
// must outlive the server.
std::shared_ptr<grpc::ServerCredentials> ServeTls(std::shared_ptr<CredentialsFile> file);

}  // namespace beaver::controller
