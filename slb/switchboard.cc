#include "slb/switchboard.h"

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

void Switchboard::SetGroups(const std::map<GroupId, Line>& lines) {
  const std::lock_guard lock(mutex_);
  std::erase_if(groups_, [&](const auto& entry) { return !lines.contains(entry.first); });
  for (const auto& [id, line] : lines) {
    Group& group = groups_[id];
    group.line = line;
    if (OpeningId(line.generation) > group.log.sid()) group.log.Jump(OpeningId(line.generation));
    line.cell->sid.store(group.log.sid());
  }
}

std::optional<DatagramDrop> Switchboard::Handle(const Datagram& datagram, const Endpoint& from) {
  if (!std::holds_alternative<Init>(datagram.body)) return DatagramDrop::kUnexpectedType;
  if (datagram.member != self_) return DatagramDrop::kWrongIncarnation;
  const std::lock_guard lock(mutex_);
  const auto found = groups_.find(datagram.group);
  if (found == groups_.end()) return DatagramDrop::kUnknownGroup;
  Group& group = found->second;
  if (datagram.generation != group.line.generation) return DatagramDrop::kWrongGeneration;
  if (datagram.ids.last > group.line.reserved) return DatagramDrop::kUnreservedId;

  if (datagram.ids.last > group.log.sid()) {
    const SlbTime before = SlbClock::now();
    // Sequentially consistent: once this returns, every worker's next burst sees the new id.
    group.line.cell->sid.store(datagram.ids.last);
    group.log.Record(datagram.ids.last, {before, SlbClock::now()});
  }
  Datagram answer = datagram;
  answer.body = Ack{group.log.FirstPassing(datagram.ids), SlbClock::now()};
  socket_.Send(answer, from);
  return std::nullopt;
}

}  // namespace beaver::slb
