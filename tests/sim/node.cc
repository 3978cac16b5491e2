#include "tests/sim/world.h"

namespace beaver::sim {

Node::Node(World& world, int index)
    : world_(world),
      index_(index),
      port_(world.Register(*this)),
      clock_(world.NewClock()),
      incarnation_(world.NewIncarnation()) {}

bool Node::reachable() const { return up_ && world_.now() >= cut_off_until_; }

void Node::Connect() {
  if (stream_ || !up_) return;
  if (!reachable()) return world_.After(cut_off_until_ - world_.now(), [this] { Connect(); });
  stream_ = std::make_shared<Stream>();
  v1::Hello hello = Introduce();
  hello.set_incarnation(incarnation_.value());
  hello.set_control_endpoint(fmt::format("198.18.2.1:{}", port_));
  world_.CarryOnStream(stream_->last_up, [this, stream = stream_, hello] {
    world_.controller().Join(*this, stream, hello);
  });
}

// Until the controller notices, it takes the node for a member.
void Node::Disconnect(Nanos noticed_after) {
  if (!stream_) return;
  stream_->open_at_member = false;
  world_.After(std::max(noticed_after, stream_->last_up - world_.now()),
               [this, stream = stream_] { world_.controller().Leave(stream); });
  stream_.reset();
}

void Node::OnStreamClosed(const std::shared_ptr<Stream>& stream) {
  if (stream != stream_) return;
  Disconnect(0ns);
  world_.After(1ms + world_.UpTo(5ms), [this] { Connect(); });
}

void Node::Crash(Nanos downtime) {
  if (!std::exchange(up_, false)) return;
  Die();
  Disconnect(world_.UpTo(30ms));
  world_.After(downtime, [this] {
    up_ = true;
    paused_until_ = {};
    incarnation_ = world_.NewIncarnation();
    Restart();
    Connect();
  });
}

void Node::Pause(Nanos time) { paused_until_ = std::max(paused_until_, world_.now() + time); }

void Node::Partition(Nanos time) {
  cut_off_until_ = world_.now() + time;
  Disconnect(world_.UpTo(30ms));
  Connect();
}

void Node::StallStream() {
  if (!stream_) return;
  const bool up_first = world_.Chance(0.5);
  const auto stall = [this, stream = stream_](bool up, Nanos time) {
    Nanos& last = up ? stream->last_up : stream->last_down;
    last = std::max(last, world_.now() + time);
  };
  const Nanos time = world_.UpTo(30ms);
  stall(up_first, time);
  if (world_.Chance(0.5)) world_.After(world_.UpTo(time), [=] { stall(!up_first, 30ms); });
}

void Node::RunAfter(Nanos delay, std::function<void()> action) {
  world_.After(delay, [this, action = std::move(action), run = incarnation_] {
    if (run == incarnation_) WhenRunning(action);
  });
}

void Node::WhenRunning(std::function<void()> action) {
  if (!up_) return;
  if (world_.now() >= paused_until_) return action();
  RunAfter(paused_until_ - world_.now(), std::move(action));
}

void Node::Send(v1::MemberUpdate update) {
  if (!stream_) return;
  world_.CarryOnStream(stream_->last_up, [this, stream = stream_, update = std::move(update)] {
    world_.controller().Update(stream, update);
  });
}

void Node::Receive(const Datagram& datagram) {
  if (reachable()) {
    WhenRunning([this, datagram, arrival = world_.now()] { Handle(datagram, arrival); });
  }
}

void Node::Receive(const std::shared_ptr<Stream>& stream, const std::shared_ptr<const View>& view) {
  WhenRunning([this, stream, view] {
    if (stream != stream_) return;
    view_ = view;
    const SnapshotId sid = Follow();
    v1::MemberUpdate update;
    v1::Confirmation& confirmation = *update.mutable_confirmation();
    if (view) {
      v1::Confirmation::Group& group = *confirmation.add_groups();
      group.set_id(1);
      group.set_generation(view->generation.value());
      group.set_reserved(view->reserved.value());
      group.set_sid(sid.value());
    }
    Send(std::move(update));
  });
}

void Node::Receive(const std::shared_ptr<Stream>& stream, const v1::Order& order) {
  WhenRunning([this, stream, order] {
    if (stream == stream_) Obey(order);
  });
}

}  // namespace beaver::sim
