#pragma once

#include "beaver/v1/gossip.grpc.pb.h"
#include "controller/limits/membership_server.h"
#include "controller/store/config_store.h"

namespace beaver::controller {

// Checks that a card is its sender's own, and hands it to the membership server.
class IntroductionService : public v1::gossip::Introductions::Service {
 public:
  // `config` is this controller's own copy, which needs no etcd. `credentials` is null with no TLS.
  IntroductionService(MembershipServer& server, LocalConfigStore& config,
                      CredentialsFile* credentials)
      : server_(server), config_(config), credentials_(credentials) {}

  grpc::Status Introduce(grpc::ServerContext* context, const v1::gossip::Card* request,
                         v1::gossip::Card* response) override;

 private:
  StatusOr<v1::gossip::Card> Answer(const grpc::ServerContext& context,
                                    const v1::gossip::Card& card);
  StatusOr<std::string> GroupOf(const std::string& backend);

  MembershipServer& server_;
  LocalConfigStore& config_;
  CredentialsFile* credentials_;
};

}  // namespace beaver::controller
