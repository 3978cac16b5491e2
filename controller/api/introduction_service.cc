#include "controller/api/introduction_service.h"

#include "common/rpc/rpc.h"
#include "controller/api/authorization.h"

namespace beaver::controller {

grpc::Status IntroductionService::Introduce(grpc::ServerContext* context,
                                            const v1::gossip::Card* request,
                                            v1::gossip::Card* response) {
  StatusOr<v1::gossip::Card> own = Answer(*context, *request);
  if (!own.ok()) return ToGrpc(own.status());
  *response = *std::move(own);
  return grpc::Status::OK;
}

StatusOr<v1::gossip::Card> IntroductionService::Answer(const grpc::ServerContext& context,
                                                       const v1::gossip::Card& card) {
  using Card = v1::gossip::Card;
  static const std::map<Card::Kind, Role> kRoles = {{Card::KIND_SLB, Role::kSlb},
                                                    {Card::KIND_BACKEND, Role::kBackend},
                                                    {Card::KIND_CONTROLLER, Role::kController}};
  ASSIGN_OR_RETURN(const Caller caller, Caller::Identify(context, credentials_));
  if (!kRoles.contains(card.kind())) return Invalid("the card is of no known kind");
  RETURN_IF_ERROR(caller.MayActAs({kRoles.at(card.kind()), card.name()}));
  if (card.kind() != Card::KIND_BACKEND) return server_.Introduce(card, "");
  ASSIGN_OR_RETURN(const std::string group, GroupOf(card.name()));
  return server_.Introduce(card, group);
}

StatusOr<std::string> IntroductionService::GroupOf(const std::string& backend) {
  ASSIGN_OR_RETURN(const auto config, config_.LoadConfig());
  if (!config) return Failure("that controller has no configuration yet");
  for (const v1::Group& group : config->running.groups()) {
    if (std::ranges::count(group.backends(), backend, &v1::Backend::name) != 0) return group.name();
  }
  return Error(StatusCode::kNotFound, "no group lists a backend named {}", Quoted(backend));
}

}  // namespace beaver::controller
