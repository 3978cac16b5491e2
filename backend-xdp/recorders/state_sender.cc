#include "backend-xdp/recorders/state_sender.h"

#include "beaver/v1/membership.grpc.pb.h"
#include "common/rpc/rpc.h"

namespace beaver::backend {
namespace {

v1::RecordedState StateOf(GroupId group, IdRun ids, v1::RecorderResult result) {
  v1::RecordedState state;
  state.set_group(group.value());
  state.set_first(ids.first.value());
  state.set_last(ids.last.value());
  *state.mutable_result() = std::move(result);
  return state;
}

// The call starts with the first bytes, so that a round which is lost waits for the save to end.
// The next try could not be armed before that anyway.
class UploadCall {
 public:
  UploadCall(const std::shared_ptr<grpc::Channel>& channel, v1::UploadPart start)
      : stub_(channel), start_(std::move(start)) {}

  Status Write(const v1::UploadPart& part) {
    if (!writer_) {
      writer_ = stub_.Upload(&context_, &reply_);
      ended_ = !writer_->Write(start_);
    }
    ended_ = ended_ || !writer_->Write(part);
    return ended_ ? Error(StatusCode::kAborted, "the upload ended early") : OkStatus();
  }

  // If the controller ended the call, its status is the cause, and `produced` only the effect.
  Status Finish(const Status& produced) {
    if (!writer_) return produced;
    const bool own_failure = !produced.ok() && !ended_;
    if (own_failure) Cancel();
    writer_->WritesDone();
    const Status answer = FromGrpc(writer_->Finish());
    if (own_failure) return produced;
    return answer.ok() ? answer : Failure("the controller did not take it: {}", Message(answer));
  }

  void Cancel() { context_.TryCancel(); }

 private:
  v1::Membership::Stub stub_;
  v1::UploadPart start_;
  grpc::ClientContext context_;
  v1::UploadReply reply_;
  std::unique_ptr<grpc::ClientWriter<v1::UploadPart>> writer_;
  bool ended_ = false;
};

}  // namespace

v1::RecorderResult FailedResult(const std::string& recorder, const Status& why) {
  v1::RecorderResult result;
  result.set_name(recorder);
  std::string error = Message(why);  // It may quote a program, and protobuf insists on UTF-8.
  std::ranges::replace_if(
      error, [](char c) { return c < ' ' || c > '~'; }, '?');
  result.set_error(error);
  return result;
}

void StateSender::Send(v1::RecordedState state) const {
  v1::MemberUpdate update;
  *update.mutable_state() = std::move(state);
  send_(std::move(update));
}

void StateSender::Send(GroupId group, IdRun ids, v1::RecorderResult result) const {
  Send(StateOf(group, ids, std::move(result)));
}

void StateSender::Upload(const Order& order, v1::RecorderResult result, const std::stop_token& stop,
                         const std::function<Status(const ByteSink&)>& produce) {
  const IdRun ids{order.sid, order.sid};
  v1::UploadPart part;
  *part.mutable_start() = StateOf(order.group, ids, {});
  part.mutable_start()->mutable_result()->set_name(result.name());
  part.set_incarnation(self_.value());
  UploadCall call(ChannelTo(order.controller), std::exchange(part, {}));
  const std::stop_callback on_stop(stop, [&] { call.Cancel(); });

  StateDigest digest;
  Compressor compressor([&](std::string_view bytes) {
    part.set_data(bytes.data(), bytes.size());
    return call.Write(part);
  });
  Status status = produce([&](std::string_view bytes) {
    digest.Add(bytes);
    return compressor.Add(bytes);
  });
  if (status.ok()) status = compressor.Finish();
  if (status.ok()) {
    part.clear_data();
    digest.WriteTo(*part.mutable_result() = result);
    status = call.Write(part);
  }
  status = call.Finish(status);
  if (status.ok()) return;
  result.clear_counters();
  result.MergeFrom(FailedResult(result.name(), status));
  Send(order.group, ids, std::move(result));
}

Status StateSender::Download(const Endpoint& controller, uint64_t order,
                             const std::string& recorder, const std::stop_token& stop,
                             const ByteSink& sink) {
  v1::DownloadRequest request;
  request.set_order(order);
  request.set_recorder(recorder);
  v1::Membership::Stub stub(ChannelTo(controller));
  grpc::ClientContext context;
  const std::stop_callback on_stop(stop, [&] { context.TryCancel(); });
  const auto reader = stub.Download(&context, request);
  Status status;
  for (v1::DownloadPart part; status.ok() && reader->Read(&part);) status = sink(part.data());
  if (!status.ok()) context.TryCancel();
  status.Update(FromGrpc(reader->Finish()));
  return status;
}

// A connection of its own, so that a large state cannot hold up the member's stream.
std::shared_ptr<grpc::Channel> StateSender::ChannelTo(const Endpoint& controller) {
  const absl::MutexLock lock(&mutex_);
  const auto credentials = credentials_ ? credentials_->Current() : nullptr;
  if (!channel_ || controller_ != controller || credentials != channel_credentials_ ||
      channel_->GetState(false) == GRPC_CHANNEL_TRANSIENT_FAILURE) {
    controller_ = controller;
    channel_credentials_ = credentials;
    channel_ = DialController(controller_, credentials.get());
  }
  return channel_;
}

}  // namespace beaver::backend
