#include "controller/api/membership_service.h"

#include <spdlog/spdlog.h>

#include "common/model/names.h"
#include "common/model/state_codec.h"
#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

Status CheckHello(const Caller& caller, const v1::Hello& hello) {
  RETURN_IF_ERROR(
      caller.MayActAs({hello.role() == v1::ROLE_SLB ? Role::kSlb : Role::kBackend, hello.name()}));
  if (!caller.principal() || hello.datagram_key().size() == DatagramKeys::kKeySize)
    return OkStatus();
  return Invalid("the hello has no key for its datagrams");
}

// A file that no snapshot takes is deleted with its last owner, which must not be the main loop.
std::shared_ptr<StateFile> ReleasedOn(EventLoop& loop, std::shared_ptr<StateFile> file) {
  StateFile* pointer = file.get();
  return {pointer, [&loop, file = std::move(file)](StateFile*) mutable {
            loop.Post([last_owner = std::move(file)] {});
          }};
}

// One member's stream. gRPC owns it until OnDone. Posted tasks run in order, so the deletion comes
// after all others.
class MemberStream : public grpc::ServerBidiReactor<v1::MemberUpdate, v1::Instruction> {
 public:
  MemberStream(Runtime& runtime, StatusOr<Caller> caller)
      : loop_(runtime.loop),
        driver_(runtime.driver),
        traces_(runtime.traces),
        restores_(runtime.restores),
        sites_(runtime.sites),
        caller_(std::move(caller)) {
    StartRead(&update_);
  }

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
    RETURN_IF_ERROR(caller_.ok() ? caller_->CheckAgain() : caller_.status());
    if (session_ && update_.has_trace()) traces_.OnAnswer(*session_, update_.trace());
    if (session_ && update_.has_restore()) restores_.OnAnswer(*session_, update_.restore());
    if (session_ && update_.has_shard()) sites_.OnReport(*session_, update_.shard());
    if (session_ && update_.has_cut()) sites_.OnAnswer(*session_, update_.cut());
    if (session_) return driver_.OnUpdate(*session_, update_);
    RETURN_IF_ERROR(CheckHello(*caller_, update_.hello()));
    ASSIGN_OR_RETURN(session_, driver_.Join(update_.hello(), [this](auto instruction) {
      if (!instruction) return End(driver_.serving());
      std::erase_if(waiting_, [&](const auto& older) {
        return older->instruction_case() == instruction->instruction_case() && !older->has_trace();
      });
      waiting_.push_back(std::move(instruction));
      WriteNext();
    }));
    label_ = EnumName(update_.hello().role()) + " " + update_.hello().name();
    spdlog::info("{} connected", label_);
    return OkStatus();
  }

  // A slow member skips to the newest assignment and order, so little queues up for it.
  void WriteNext() {
    if (ended_ || writing_ || waiting_.empty()) return;
    writing_ = waiting_.front();
    waiting_.pop_front();
    StartWrite(writing_.get());
  }

  void End(const Status& why) {
    ended_ = true;
    if (session_) {
      spdlog::info("{} left: {}", label_, Message(why));
      driver_.Leave(*session_);
    }
    Finish(ToGrpc(why));
  }

  EventLoop& loop_;
  FleetDriver& driver_;
  TraceRelay& traces_;
  RestoreRelay& restores_;
  SiteRelay& sites_;
  StatusOr<Caller> caller_;
  v1::MemberUpdate update_;
  std::optional<SessionId> session_;
  std::string label_;
  std::shared_ptr<const v1::Instruction> writing_;
  std::deque<std::shared_ptr<const v1::Instruction>> waiting_;
  bool ended_ = false;
};

}  // namespace

grpc::ServerBidiReactor<v1::MemberUpdate, v1::Instruction>* MembershipService::Join(
    grpc::CallbackServerContext* context) {
  return new MemberStream(runtime_, Caller::Identify(*context, credentials_));
}

grpc::Status MembershipService::Upload(grpc::ServerContext* context,
                                       grpc::ServerReader<v1::UploadPart>* reader,
                                       v1::UploadReply* /*reply*/) {
  return ToGrpc(Receive(*context, *reader));
}

grpc::Status MembershipService::Download(grpc::ServerContext* context,
                                         const v1::DownloadRequest* request,
                                         grpc::ServerWriter<v1::DownloadPart>* writer) {
  return ToGrpc(Serve(*context, *request, *writer));
}

// A backend gets only what a restore has ordered it to fetch.
Status MembershipService::Serve(const grpc::ServerContext& context,
                                const v1::DownloadRequest& request,
                                grpc::ServerWriter<v1::DownloadPart>& writer) {
  ASSIGN_OR_RETURN(const Caller caller, Caller::Identify(context, credentials_));
  v1::ReadStateRequest wanted;
  wanted.set_recorder(request.recorder());
  RETURN_IF_ERROR(runtime_.loop.Call([&] {
    const RestoreRelay::Sent* order = runtime_.restores.Find(request.order());
    if (order == nullptr)
      return Error(StatusCode::kPermissionDenied, "no restore has given that order");
    wanted.set_id(order->snapshot);
    wanted.set_backend(order->source);
    return caller.MayActAs({Role::kBackend, order->backend});
  }));
  v1::DownloadPart part;
  return finder_.ReadState(wanted, [&](std::string_view bytes) {
    part.set_data(bytes.data(), bytes.size());
    return writer.Write(part) ? OkStatus() : Error(StatusCode::kCancelled, "the reader has gone");
  });
}

// The state is unpacked and hashed as it arrives, so the round gets only a file that is whole.
Status MembershipService::Receive(const grpc::ServerContext& context,
                                  grpc::ServerReader<v1::UploadPart>& reader) {
  ASSIGN_OR_RETURN(const Caller caller, Caller::Identify(context, credentials_));
  v1::UploadPart part;
  if (!reader.Read(&part)) return Invalid("the upload is empty");
  v1::RecordedState state = part.start();
  const Incarnation backend(part.incarnation());
  ASSIGN_OR_RETURN(const bool wanted, runtime_.loop.Call([&]() -> StatusOr<bool> {
    const std::optional<Principal>& sender = caller.principal();
    if (sender && (sender->role != Role::kBackend ||
                   !runtime_.driver.fleet().HasBackend(sender->name, backend))) {
      return Error(StatusCode::kPermissionDenied, "{} may not send that backend's state",
                   sender->ToString());
    }
    return runtime_.driver.Change([&](Fleet& fleet) { return fleet.WantsState(backend, state); });
  }));
  if (!wanted) return OkStatus();

  ASSIGN_OR_RETURN(std::shared_ptr<StateFile> file, store_.NewStateFile());
  StateDigest digest;
  Decompressor decompressor(digest.Sink());
  while (!part.has_result()) {
    if (!reader.Read(&part)) return Invalid("the upload ended early");
    RETURN_IF_ERROR(decompressor.Add(part.data()));
    RETURN_IF_ERROR(file->Append(part.data()));
  }
  if (part.result().name() != state.result().name()) return Invalid("the upload changed its name");
  RETURN_IF_ERROR(decompressor.Finish());
  RETURN_IF_ERROR(digest.Check(part.result()));
  RETURN_IF_ERROR(file->Seal());
  *state.mutable_result() = part.result();
  runtime_.loop.Call([&] {
    runtime_.driver.Change([&](Fleet& fleet) {
      fleet.OnState(backend, state, ReleasedOn(runtime_.store_loop(), std::move(file)));
    });
  });
  return OkStatus();
}

}  // namespace beaver::controller
