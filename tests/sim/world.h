// A deterministic model of a data centre, around the controller's and the SLB's own state machines.
// The backend is modelled whole, since its part is BPF.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <random>

#include "controller/fleet.h"
#include "slb/switch_book.h"
#include "tests/sim/oracle.h"
#include "tests/sim/scenario.h"

namespace beaver::sim {

struct Report {
  bool operator==(const Report&) const = default;

  uint64_t accepted = 0;
  uint64_t distinct =
      0;  // Those examined; each of the others has the same state as the one before.
  std::map<std::string, uint64_t> rejected;
  uint64_t violations = 0;
  std::string first_violation;
};

Report Simulate(const Scenario& scenario);

class World;

// A host's oscillator.
struct Clock {
  Nanos Read(Nanos true_time) const { return offset + true_time + true_time * ppm / 1'000'000; }

  Nanos offset;
  int64_t ppm;
};

// The one request or reply that a client has under way, with all that led to it.
struct Token {
  VectorClock clock;
  int hops = 0;  // Within the group, since the client last had it.
};

// The group as an assignment describes it.
struct View {
  Generation generation;
  SnapshotId reserved;
  std::set<int> slbs;
  std::map<int, v1::Presence> backends;
  std::vector<int> members;
};

// One of a member's connections to one run of the controller.
struct Stream {
  controller::SessionId session;
  bool open_at_member = true;
  bool open_at_controller = false;
  Nanos last_up{};
  Nanos last_down{};
};

// What SLBs and backends share: a daemon that can pause, crash, and lose the controller.
class Node {
 public:
  Node(World& world, int index);
  virtual ~Node() = default;

  void Connect();
  void Crash(Nanos downtime);
  void Pause(Nanos time);
  void Partition(Nanos time);

  // These wait out a pause, and are lost if the daemon is down.
  void Receive(const Datagram& datagram);
  void Receive(const std::shared_ptr<Stream>& stream, const std::shared_ptr<const View>& view);
  void OnStreamClosed(const std::shared_ptr<Stream>& stream);

  bool reachable() const;
  uint16_t port() const { return port_; }

 protected:
  virtual v1::Hello Introduce() const = 0;
  virtual SnapshotId Follow() = 0;  // Applies view_, and returns the node's id.
  virtual void Handle(const Datagram& datagram, Nanos arrival) = 0;
  virtual void Restart() = 0;

  void WhenRunning(std::function<void()> action);
  void Send(v1::MemberUpdate update);

  World& world_;
  const int index_;
  const uint16_t port_;
  Clock clock_;
  Incarnation incarnation_;
  std::shared_ptr<const View> view_;

 private:
  void Disconnect(Nanos noticed_after);

  bool up_ = true;
  Nanos paused_until_{};
  Nanos cut_off_until_{};
  std::shared_ptr<Stream> stream_;
};

class Slb : public Node {
 public:
  Slb(World& world, int index);

  // `from` is the backend that sent it and the id that it carries, if it is not from a client.
  void Forward(Token token, std::optional<std::pair<int, SnapshotId>> from);
  void PauseWorker(Nanos time);

 private:
  struct Worker {
    Nanos paused_until{};
    SnapshotId last_read;
  };

  v1::Hello Introduce() const override;
  SnapshotId Follow() override;
  void Handle(const Datagram& datagram, Nanos arrival) override;
  void Restart() override;
  void Stamp(Worker& worker, Token token, std::optional<std::pair<int, SnapshotId>> from);
  SlbTime Now() const;

  std::shared_ptr<slb::SidCell> cell_;
  std::optional<slb::SwitchBook> book_;
  std::pair<SlbTime, SlbTime> last_answer_;  // When it was made, and when it left.
  std::vector<Worker> workers_;
  std::array<std::optional<Datagram>, 2> recent_inits_;  // The network may still hold the older.
};

class Backend : public Node {
 public:
  struct Stamp {
    bool from_slb;
    int sender;
    SnapshotId sid;
  };

  Backend(World& world, int index);

  void Deliver(Token token, std::optional<Stamp> stamp);

 private:
  v1::Hello Introduce() const override;
  SnapshotId Follow() override;
  void Handle(const Datagram& datagram, Nanos arrival) override;
  void Restart() override;
  bool Trusts(const Stamp& stamp) const;
  void Cut(SnapshotId sid);
  void Flush();
  void Pass(Token token);

  VectorClock events_;
  SnapshotId sid_;
  SnapshotId recorded_;
  std::vector<std::pair<IdRun, std::string>> unsent_;
  bool flush_due_ = false;
  Nanos last_bypass_{};
  Nanos reported_bypass_{};
};

class Controller : private controller::Ledger {
 public:
  explicit Controller(World& world);

  void Start();
  void Crash(Nanos downtime);
  void Pause(Nanos time);
  void Reconfigure();
  void TakeOneSnapshot();

  void Join(Node& node, const std::shared_ptr<Stream>& stream, const v1::Hello& hello);
  void Update(const std::shared_ptr<Stream>& stream, const v1::MemberUpdate& update);
  void Leave(const std::shared_ptr<Stream>& stream);
  void Receive(const Datagram& datagram);

  void WhenRunning(std::function<void()> action);
  const Report& report() const { return report_; }

 private:
  StatusOr<Entry> OpenGroup(const std::string& /*name*/) override {
    return Entry{GroupId(1), reserved_};
  }
  Status Reserve(GroupId group, SnapshotId highest) override;

  ControllerTime Now() const;
  void Configure();
  void Submit(controller::Request request);
  void PollAfter(Nanos delay);
  void Poll();
  void Send(const Endpoint& to, Datagram datagram);
  void Audit(const controller::Verdicts& given);
  bool Passes(const controller::Verdicts& verdicts,
              const std::vector<controller::Rejection>& failures, SnapshotId id) const;

  World& world_;
  Clock clock_;
  SnapshotId reserved_;
  std::set<int> configured_;
  std::optional<controller::Fleet> fleet_;
  std::map<controller::SessionId, std::pair<Node*, std::shared_ptr<Stream>>> sessions_;
  controller::SessionId last_session_;
  std::map<uint64_t, controller::Moment> departures_;
  uint64_t last_ticket_ = 0;
  std::map<std::pair<SnapshotId, Incarnation>, controller::Moment> answered_departures_;
  Nanos paused_until_{};
  Nanos next_poll_ = Nanos::max();
  SnapshotId last_judged_;
  Report report_;
};

class World {
 public:
  static constexpr Nanos kHop = 1us;  // The least between two hosts of the group.

  explicit World(const Scenario& scenario);
  Report Run();

  const Scenario& scenario() const { return scenario_; }
  Nanos now() const { return now_; }
  void After(Nanos delay, std::function<void()> action);

  bool Chance(double probability) {
    return static_cast<double>(random_() >> 11) < probability * 0x1p53;
  }
  size_t Below(size_t limit) { return random_() % limit; }
  Nanos UpTo(Nanos limit) { return Nanos(Below(limit.count() + 1)); }
  Clock NewClock();
  Incarnation NewIncarnation() { return last_incarnation_ = last_incarnation_.Next(); }
  uint16_t Register(Node& node);

  // A datagram on its way, through its wire format.
  void Carry(const Datagram& datagram, const std::function<void(const Datagram&)>& deliver);
  // In order, after `last`, which it moves on.
  void CarryOnStream(Nanos& last, std::function<void()> deliver);

  Nanos HopTime() { return kHop + (Chance(0.8) ? 0ns : UpTo(10us)); }
  void ToClient(Token token);
  void Lose(Token token);

  Controller& controller() { return *controller_; }
  Node& node(uint16_t port) { return *nodes_.at(port - 1); }
  Slb& AnySlb() { return slbs_[Below(slbs_.size())]; }
  Backend& backend(int index) { return backends_[index]; }

 private:
  struct Event {
    bool operator<(const Event& other) const {
      return std::tie(time, number) > std::tie(other.time, other.number);
    }

    Nanos time;
    uint64_t number;
    std::function<void()> action;
  };

  void Mishap();

  const Scenario scenario_;
  std::mt19937_64 random_;
  Nanos now_{};
  std::vector<Event> events_;  // A heap.
  uint64_t event_count_ = 0;
  Incarnation last_incarnation_;
  std::vector<Node*> nodes_;
  std::optional<Controller> controller_;
  std::deque<Slb> slbs_;
  std::deque<Backend> backends_;
};

}  // namespace beaver::sim
