#include "controller/membership_service.h"

#include <spdlog/spdlog.h>

#include "proto/names.h"
#include "proto/rpc.h"

namespace beaver::controller {
namespace {

// gRPC owns it until OnDone. Posted tasks run in order, so the deletion comes after all others.
class MemberStream : public grpc::ServerBidiReactor<v1::MemberUpdate, v1::Assignment> {
 public:
  MemberStream(EventLoop& loop, Hub& hub) : loop_(loop), hub_(hub) { StartRead(&update_); }

  void OnReadDone(bool ok) override {
    loop_.Post([this, ok] {
      if (ended_) return;
      const Status status = ok ? Handle() : Error(StatusCode::kUnavailable, "the stream closed");
      if (status.ok()) {
        StartRead(&update_);
      } else {
        End(status);
      }
    });
  }

  void OnWriteDone(bool /*ok*/) override {  // If the stream has broken, the read fails too.
    loop_.Post([this] {
      writing_.reset();
      WriteNext();
    });
  }

  void OnDone() override {
    loop_.Post([this] { delete this; });
  }

 private:
  Status Handle() {
    if (session_) return hub_.OnUpdate(*session_, update_);
    ASSIGN_OR_RETURN(session_, hub_.Join(update_.hello(), [this](auto assignment) {
      next_ = std::move(assignment);
      WriteNext();
    }));
    label_ = EnumName(update_.hello().role()) + " " + update_.hello().name();
    spdlog::info("{} connected", label_);
    return OkStatus();
  }

  // A slow member skips to the newest assignment, so nothing queues up for it.
  void WriteNext() {
    if (ended_ || writing_ || !next_) return;
    writing_ = std::exchange(next_, nullptr);
    StartWrite(writing_.get());
  }

  void End(const Status& why) {
    ended_ = true;
    if (session_) {
      spdlog::info("{} left: {}", label_, Message(why));
      hub_.Leave(*session_);
    }
    Finish(ToGrpc(why));
  }

  EventLoop& loop_;
  Hub& hub_;
  v1::MemberUpdate update_;
  std::optional<SessionId> session_;
  std::string label_;
  std::shared_ptr<const v1::Assignment> writing_;
  std::shared_ptr<const v1::Assignment> next_;
  bool ended_ = false;
};

}  // namespace

grpc::ServerBidiReactor<v1::MemberUpdate, v1::Assignment>* MembershipService::Join(
    grpc::CallbackServerContext* /*context*/) {
  return new MemberStream(loop_, hub_);
}

}  // namespace beaver::controller
