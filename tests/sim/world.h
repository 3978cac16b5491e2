// A deterministic model of a data centre, around the state machines of the controller, the SLB and
// the agent. The backend's BPF programs and its recorders are modelled.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <random>

#include "backend-xdp/protocol/cut_machine.h"
#include "controller/fleet/fleet.h"
#include "slb/snapshot/switch_book.h"
#include "tests/sim/audit.h"

namespace beaver::sim {

Report Simulate(const Scenario& scenario);

class World;
class Backend;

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
  void StallStream();  // One direction of it, and perhaps then the other.

  // These wait out a pause, and are lost if the daemon is down.
  void Receive(const Datagram& datagram);
  void Receive(const std::shared_ptr<Stream>& stream, const std::shared_ptr<const View>& view);
  void Receive(const std::shared_ptr<Stream>& stream, const v1::Order& order);
  void OnStreamClosed(const std::shared_ptr<Stream>& stream);

  bool reachable() const;
  uint16_t port() const { return port_; }
  Incarnation incarnation() const { return incarnation_; }

 protected:
  virtual v1::Hello Introduce() const = 0;
  virtual SnapshotId Follow() = 0;  // Applies view_, and returns the node's id.
  virtual void Handle(const Datagram& datagram, Nanos arrival) = 0;
  virtual void Obey(const v1::Order& /*order*/) {}
  virtual void Die() {}
  virtual void Restart() = 0;

  void WhenRunning(std::function<void()> action);
  // Lost if the daemon crashes meanwhile.
  void RunAfter(Nanos delay, std::function<void()> action);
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

// The SLB's SwitchBook, with modelled workers around it.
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

// One run of an agent's recorders. A state is the service's vector clock.
class Recorders {
 public:
  Recorders(Backend& host, RecorderNames names) : host_(host), names_(std::move(names)) {}

  void Introduce(v1::Hello& hello) const;
  backend::Arming Arm(const backend::Order& order);
  // The backend has passed these ids, and has not yet acted on the packet that raised its own.
  void OnCut(IdRun ids);
  void Record(SnapshotId sid);

  bool Holds() const;
  void Hold(Token token) { held_.push_back(std::move(token)); }
  std::vector<Token> TakeHeld() { return std::exchange(held_, {}); }

 private:
  using States = std::vector<std::pair<IdRun, std::string>>;

  void RunCommand(SnapshotId sid);
  void Release();
  v1::RecordedState Result(const char* name, IdRun ids);
  void SendInline(const char* name, States states);
  void Upload(const char* name, SnapshotId sid, const std::string& state);

  Backend& host_;
  const RecorderNames names_;
  backend::Order order_;  // With the recorders that still owe a state.
  States kernel_states_;
  States app_states_;
  bool cutting_ = false;
  bool saving_ = false;
  std::vector<Token> held_;
};

// The agent's CutMachine, with modelled BPF programs and a service around it.
class Backend : public Node, private backend::CutMachine::Backend {
 public:
  struct Stamp {
    bool from_slb;
    int sender;
    SnapshotId sid;
    Generation routed_in;  // That of the SLB's plan, which only the audit knows.
  };

  Backend(World& world, int index);

  void Deliver(Token token, std::optional<Stamp> stamp);
  // The latest in which an SLB has sent it traffic.
  Generation served_in() const { return served_in_; }
  // Where its log stood when it last passed this id, if it has.
  const VectorClock* LogAt(SnapshotId id) const;

 private:
  friend class Recorders;

  v1::Hello Introduce() const override;
  SnapshotId Follow() override;
  void Handle(const Datagram& datagram, Nanos arrival) override;
  void Obey(const v1::Order& order) override;
  void Die() override;
  void Restart() override;

  SnapshotId Sid() const override { return sid_; }
  void RaiseSid(SnapshotId sid) override;
  backend::Arming Arm(const backend::Order& order) override { return recorders_->Arm(order); }
  void Record(const backend::GroupParams& params, SnapshotId sid) override;
  backend::SeenBypass LastBypass() override;
  backend::KernelTime Now() const override;
  void SendFin(const Datagram& fin, const Endpoint& to) override;
  void ListenForCuts() override;
  void RecordAfter(Nanos delay) override;
  void ClearCut() override;

  void StartAgent(bool with_all_recorders);
  void Beat();
  void WakeAgent();
  bool mute() const;
  bool Trusts(const Stamp& stamp) const;
  void Serve(Token token);
  void Pass(Token token);

  VectorClock events_;
  std::vector<std::pair<IdRun, VectorClock>> log_cuts_;
  SnapshotId sid_;
  Nanos last_bypass_{};
  Generation served_in_;
  std::optional<Recorders> recorders_;  // Unless the agent is down.
  std::optional<backend::CutMachine> cuts_;
  bool cut_signal_ = false;
  bool listening_ = false;
  uint64_t timer_ = 0;  // Which setting of it is in force.
};

// The controller's Fleet, with its requests and a modelled store.
class Controller : private controller::IdReservations {
 public:
  explicit Controller(World& world);

  void Start();
  void Crash(Nanos downtime);
  void Pause(Nanos time);
  void Reconfigure();
  void TakeOneSnapshot();

  void Join(Node& node, const std::shared_ptr<Stream>& stream, const v1::Hello& hello);
  void Update(const std::shared_ptr<Stream>& stream, const v1::MemberUpdate& update);
  void Upload(Incarnation backend, const v1::RecordedState& state, const std::string& bytes);
  void Leave(const std::shared_ptr<Stream>& stream);
  void Receive(const Datagram& datagram);

  void WhenRunning(std::function<void()> action);
  const Report& report() const { return audit_.report(); }

 private:
  StatusOr<Entry> OpenGroup(const std::string& /*name*/) override {
    return Entry{GroupId(1), reserved_at_start_};
  }
  StatusOr<bool> Reserve(GroupId group, SnapshotId highest) override;

  ControllerTime Now() const;
  void Configure();
  void Watch();
  void Submit(controller::Request request, std::optional<RecorderNames> named);
  void PollAfter(Nanos delay);
  void Poll();
  void Send(const Endpoint& to, Datagram datagram);
  void AuditShipped(const Datagram& accepted);
  void Instruct(const controller::Fleet::Decisions& decisions);
  void UpdateAsForAnyOrder(controller::SessionId session, v1::MemberUpdate update);
  controller::Evidence WithMistake(controller::Evidence evidence);
  void OnVerdicts(const controller::JudgedRun& verdicts, Expectation expectation);

  World& world_;
  Clock clock_;
  SnapshotId reserved_;
  SnapshotId reserved_at_start_;
  bool reserving_ = false;
  std::set<int> configured_;
  std::optional<controller::Fleet> fleet_;
  std::map<controller::SessionId, std::pair<Node*, std::shared_ptr<Stream>>> sessions_;
  controller::SessionId last_session_;
  std::map<uint64_t, controller::Moment> departures_;
  uint64_t last_ticket_ = 0;
  std::map<std::pair<SnapshotId, Incarnation>, controller::Moment> answered_departures_;
  Nanos paused_until_{};
  Nanos next_poll_ = Nanos::max();
  SnapshotId last_ordered_;
  SnapshotId last_shipped_;
  Audit audit_;
};

// Time, chance and the network between the hosts.
class World {
 public:
  static constexpr Nanos kHeartbeat = 10ms;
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

  void NowAndThen(Nanos interval, const std::function<void()>& action);  // Never, if that is zero.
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
