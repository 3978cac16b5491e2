#include "tests/sim/world.h"

namespace beaver::sim {

Slb::Slb(World& world, int index) : Node(world, index), workers_(world.scenario().workers) {
  if (index == 0 && world.scenario().trouble == Trouble::kFastClock) clock_.ppm = 30'000;
  Slb::Restart();
}

SlbTime Slb::Now() const { return SlbTime(clock_.Read(world_.now())); }

v1::Hello Slb::Introduce() const {
  v1::Hello hello;
  hello.set_role(v1::ROLE_SLB);
  hello.set_name("s" + std::to_string(index_));
  hello.set_data_address(IpAddress::FromV4(0x0a000000 + index_).ToString());
  return hello;
}

SnapshotId Slb::Follow() {
  book_->SetGeneration(view_->generation, view_->reserved);
  return book_->highest();
}

// It keeps forwarding by its old view, which is the harder case, and so stamps 0.
void Slb::Restart() {
  cell_ = std::make_shared<slb::SidCell>();
  book_.emplace(incarnation_, cell_);
  if (const std::optional<Datagram> straggler = std::exchange(recent_inits_, {})[0]) {
    Handle(*straggler, world_.now());
  }
}

void Slb::Handle(const Datagram& datagram, Nanos arrival) {
  const Scenario& scenario = world_.scenario();
  if (index_ == 0 && scenario.trouble == Trouble::kDeafSlb) return;
  Datagram request = datagram;
  if (scenario.mistake == Mistake::kStaleInitObeyed && datagram.member != incarnation_ && view_) {
    request.member = incarnation_;
    book_->SetGeneration(view_->generation, view_->reserved);
  }
  auto result = book_->Answer(request, SlbTime(clock_.Read(arrival)), [this] { return Now(); });
  auto* answer = std::get_if<Datagram>(&result);
  if (answer == nullptr) return;
  if (std::holds_alternative<Init>(datagram.body)) recent_inits_ = {recent_inits_[1], datagram};
  answer->member = datagram.member;
  Receipt& times = *TimesOf(*answer);
  const Nanos sending = world_.UpTo(10us);
  if (last_answer_.second <= Now() && last_answer_.first != times.answered) {
    std::tie(times.previous_answered, times.previous_left) = last_answer_;
  }
  // A real clock moves on between two answers. This one need not, so a twin keeps the earlier time.
  const SlbTime left(clock_.Read(world_.now() + sending));
  last_answer_ = {times.answered, last_answer_.first == times.answered
                                      ? std::min(left, last_answer_.second)
                                      : left};
  world_.After(sending, [this, sent = *answer] {
    world_.Carry(sent,
                 [this](const Datagram& delivered) { world_.controller().Receive(delivered); });
  });
  if (scenario.trouble == Trouble::kCrashAfterAck && std::holds_alternative<Ack>(answer->body) &&
      world_.Chance(0.02)) {
    Crash(0ns);
  }
}

void Slb::PauseWorker(Nanos time) {
  workers_[world_.Below(workers_.size())].paused_until = world_.now() + time;
}

void Slb::Forward(Token token, std::optional<std::pair<int, SnapshotId>> from) {
  Worker& worker = workers_[world_.Below(workers_.size())];
  if (world_.now() >= worker.paused_until) return Stamp(worker, std::move(token), from);
  world_.After(worker.paused_until - world_.now(),
               [this, &worker, token = std::move(token), from]() mutable {
                 Stamp(worker, std::move(token), from);
               });
}

void Slb::Stamp(Worker& worker, Token token, std::optional<std::pair<int, SnapshotId>> from) {
  if (!view_ || view_->members.empty() || (from && !view_->backends.contains(from->first))) {
    return world_.Lose(std::move(token));
  }
  const Mistake mistake = world_.scenario().mistake;
  const SnapshotId before_burst = std::exchange(worker.last_read, cell_->At(Now()));
  SnapshotId sid = mistake == Mistake::kSidBeforeBurst ? before_burst : worker.last_read;
  if (from && mistake != Mistake::kNoCarriedSid) {
    sid = slb::StampForCarried(sid, from->second,
                               view_->backends.at(from->first) == v1::PRESENCE_MEMBER);
  }
  Backend& backend = world_.backend(view_->members[world_.Below(view_->members.size())]);
  world_.After(world_.HopTime(),
               [&backend, token = std::move(token),
                stamp = Backend::Stamp{true, index_, sid, view_->generation}]() mutable {
                 backend.Deliver(std::move(token), stamp);
               });
}

}  // namespace beaver::sim
