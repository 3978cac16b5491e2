#include "controller/runtime/restore_relay.h"

#include "common/daemon.h"

namespace beaver::controller {

Status RestoreRelay::Claim(const std::string& group) {
  if (claims_.try_emplace(group).second) return OkStatus();
  return Error(
      StatusCode::kAlreadyExists,
      "a restore of group {} is running, or a promotion; wait for it, or stop that command",
      Quoted(group));
}

void RestoreRelay::Release(const std::string& group) {
  for (const uint64_t order : claims_[group]) orders_.erase(order);
  claims_.erase(group);
}

uint64_t RestoreRelay::Send(const std::string& group, SessionId session, v1::RestoreOrder order,
                            Sent about) {
  const uint64_t id = RandomBits();
  claims_.at(group).push_back(id);
  orders_[id] = {session, std::move(about)};
  const auto instruction = std::make_shared<v1::Instruction>();
  *instruction->mutable_restore() = std::move(order);
  instruction->mutable_restore()->set_id(id);
  driver_.Instruct(session, instruction);
  return id;
}

void RestoreRelay::OnAnswer(SessionId session, const v1::RestoreAnswer& answer) {
  const auto order = orders_.find(answer.id());
  if (order == orders_.end() || order->second.first != session) return;
  order->second.second.answer = answer.error().empty() ? OkStatus() : Failure("{}", answer.error());
}

const RestoreRelay::Sent* RestoreRelay::Find(uint64_t order) const {
  const auto found = orders_.find(order);
  return found == orders_.end() ? nullptr : &found->second.second;
}

}  // namespace beaver::controller
