#pragma once

#include "beaver/v1/membership.grpc.pb.h"
#include "controller/hub.h"

namespace beaver::controller {

// The members' streams. They take no thread each: all their events run on the loop.
class MembershipService : public v1::Membership::CallbackService {
 public:
  MembershipService(EventLoop& loop, Hub& hub) : loop_(loop), hub_(hub) {}

  grpc::ServerBidiReactor<v1::MemberUpdate, v1::Assignment>* Join(
      grpc::CallbackServerContext* context) override;

 private:
  EventLoop& loop_;
  Hub& hub_;
};

}  // namespace beaver::controller
