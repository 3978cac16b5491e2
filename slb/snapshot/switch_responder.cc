#include "slb/snapshot/switch_responder.h"

#include "common/daemon.h"

namespace beaver::slb {

Switchboard::Switchboard(UdpSocket socket, Incarnation self)
    : socket_(std::move(socket)), self_(self) {
  loop_.Watch(socket_.fd(),
              [this] { socket_.ReceiveSome(std::bind_front(&Switchboard::Handle, this)); });
  thread_ = std::thread([this] {
    PreferThisThread();
    loop_.Run();
  });
}

Switchboard::~Switchboard() {
  loop_.Stop();
  thread_.join();
}

bool Switchboard::HasTurned() {
  const bool turned = turned_.exchange(false);
  loop_.Post([this] { turned_ = true; });
  return turned;
}

v1::Confirmation Switchboard::SetGroups(
    const v1::Assignment& assignment,
    const std::function<std::shared_ptr<SidCell>(GroupId)>& cell_of) {
  const std::lock_guard lock(mutex_);
  std::map<GroupId, Line> old = std::exchange(lines_, {});
  v1::Confirmation confirmation;
  for (const v1::GroupPlan& plan : assignment.groups()) {
    const GroupId id(plan.id());
    lines_.insert(old.extract(id));
    SwitchBook& book = lines_.try_emplace(id, Line{{self_, cell_of(id)}}).first->second.book;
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

std::optional<DatagramDrop> Switchboard::Handle(const Datagram& datagram,
                                                const UdpSocket::Received& envelope) {
  const std::lock_guard lock(mutex_);
  const auto found = lines_.find(datagram.group);
  if (found == lines_.end()) return DatagramDrop::kUnknownGroup;
  Line& line = found->second;
  auto result = line.book.Answer(datagram, SlbTime(envelope.arrival.time), SlbClock::now);
  if (const auto* drop = std::get_if<DatagramDrop>(&result)) return *drop;
  auto& answer = std::get<Datagram>(result);
  Receipt& times = *TimesOf(answer);
  if (const std::optional<Timestamp> left = socket_.Departure(line.last_ticket)) {
    times.previous_answered = line.last_answered;
    times.previous_left = SlbTime(left->time);
  }
  line.last_answered = times.answered;
  line.last_ticket = socket_.SendAnswer(answer, envelope.from);
  return std::nullopt;
}

}  // namespace beaver::slb
