#include "slb/snapshot/switch_responder.h"

#include "common/daemon.h"

namespace beaver::slb {

SwitchResponder::SwitchResponder(UdpSocket socket, Incarnation self)
    : socket_(std::move(socket)), self_(self) {
  loop_.Watch(socket_.fd(),
              [this] { socket_.ReceiveSome(std::bind_front(&SwitchResponder::Handle, this)); });
  thread_ = std::thread([this] {
    PreferThisThread();
    loop_.Run();
  });
}

SwitchResponder::~SwitchResponder() {
  loop_.Stop();
  thread_.join();
}

bool SwitchResponder::MadeProgress() {
  const bool turned = progressed_.exchange(false);
  loop_.Post([this] { progressed_ = true; });
  return turned;
}

v1::Confirmation SwitchResponder::SetGroups(
    const v1::Assignment& assignment,
    const std::function<std::shared_ptr<SidCell>(GroupId)>& cell_of) {
  const absl::MutexLock lock(&mutex_);
  std::map<GroupId, GroupState> old = std::exchange(groups_, {});
  v1::Confirmation confirmation;
  for (const v1::GroupPlan& plan : assignment.groups()) {
    const GroupId id(plan.id());
    groups_.insert(old.extract(id));
    SwitchBook& book = groups_.try_emplace(id, GroupState{{self_, cell_of(id)}}).first->second.book;
    book.SetGeneration(Generation(plan.generation()), SnapshotId(plan.reserved()));
    v1::Confirmation::Group& group = *confirmation.add_groups();
    group.set_id(plan.id());
    group.set_generation(plan.generation());
    group.set_reserved(plan.reserved());
    group.set_pool_revision(plan.pool_revision());
    group.set_sid(book.highest().value());
  }
  return confirmation;
}

std::optional<DatagramDrop> SwitchResponder::Handle(const Datagram& datagram,
                                                    const UdpSocket::Received& envelope) {
  const absl::MutexLock lock(&mutex_);
  const auto found = groups_.find(datagram.group);
  if (found == groups_.end()) return DatagramDrop::kUnknownGroup;
  GroupState& state = found->second;
  auto result = state.book.Answer(datagram, SlbTime(envelope.arrival.time), SlbClock::now);
  if (const auto* drop = std::get_if<DatagramDrop>(&result)) return *drop;
  auto& answer = std::get<Datagram>(result);
  Receipt& times = *TimesOf(answer);
  if (const std::optional<Timestamp> left = socket_.Departure(state.last_ticket)) {
    times.previous_answered = state.last_answered;
    times.previous_left = SlbTime(left->time);
  }
  state.last_answered = times.answered;
  state.last_ticket = socket_.SendAnswer(answer, envelope.from);
  return std::nullopt;
}

}  // namespace beaver::slb
