#include "ratelimit/driver/limit_driver.h"

#include <absl/synchronization/notification.h>
#include <spdlog/spdlog.h>

#include "common/model/limits.h"
#include "common/model/names.h"
#include "ratelimit/driver/gossip_socket.h"
#include "ratelimit/driver/introducer.h"
#include "ratelimit/driver/limit_metrics.h"
#include "ratelimit/driver/loan_file.h"

namespace beaver::ratelimit {

std::optional<TeamPlan> PlanTeam(const v1::GroupPlan& group, bool backends,
                                 const std::vector<std::string>& names,
                                 const std::string& own_name) {
  TeamPlan plan{TeamName(group.name(), backends), LimitsFor(group.limits(), backends)};
  if (plan.limits.empty()) return std::nullopt;
  plan.rank = std::ranges::find(names, own_name) - names.begin();
  plan.size = std::max(names.size(), plan.rank + 1);
  plan.interval = group.limit_interval_ns() == 0
                      ? kDefaultLimitInterval
                      : std::clamp<Nanos>(Nanos(group.limit_interval_ns()), 20ms, 1s);
  return plan;
}

// All but the constructor, the destructor and Call belongs to its thread.
class LimitDriver::Running {
 public:
  Running(const MemberSettings& settings, Incarnation self, const Host& host)
      : settings_(settings),
        host_(host),
        self_(self),
        keyring_(self),
        loan_file_(settings.run_dir /
                   fmt::format("{}-{}.loans", hands_back() ? "slb" : "backend", settings.name)),
        limiters_(self, keyring_, settings.controllers.size(), loan_file_.Load()) {}

  ~Running() {
    Call([this] {
      introducers_.clear();
      timer_.Cancel();
      socket_.reset();
    });
    thread_.Stop();
  }

  template <typename Function>
  std::invoke_result_t<Function> Call(Function function) {
    return thread_.loop().Call(std::move(function));
  }

  void SetTeams(const std::vector<LimiterSet::Team>& teams) {
    limiters_.SetTeams(teams, host_.now());
    plans_.clear();
    for (const LimiterSet::Team& team : teams) plans_.push_back(team.plan);
    Poll();
  }

  void SetControllers(const std::vector<HostPort>& controllers) {
    if (std::ranges::equal(controllers, settings_.controllers, {}, &HostPort::ToString,
                           &HostPort::ToString)) {
      return;
    }
    introducers_.clear();
    ++list_number_;
    settings_.controllers = controllers;
    limiters_.SetServerCount(controllers.size(), host_.now());
  }

  void Leave(absl::Notification& done) {
    left_ = &done;
    leave_by_ = host_.now() + kLenderWaits + 200ms;
    limiters_.Leave(hands_back(), host_.now());
    Poll();
  }

  void Collect(Metrics& metrics) const {
    const std::map<std::string, v1::LimiterStatus> status = limiters_.Status(host_.now());
    for (const TeamPlan& plan : plans_) AddLimitMetrics(plan, status.at(plan.name), metrics);
    AddGossipMetrics(limiters_.drops(), socket_ ? socket_->sent_bytes() : 0, metrics);
  }

  void Examine(Findings& findings) const {
    if (!listening_.ok() && !plans_.empty()) {
      AddFinding(findings, v1::SEVERITY_PROBLEM, "limit",
                 "it cannot share the limits, and keeps its own slice: " + Message(listening_),
                 "free that port, or set limit_port in the daemon's own file");
    }
    if (!saving_.ok() && !plans_.empty()) {
      AddFinding(findings, v1::SEVERITY_ADVICE, "limit",
                 "just after a crash, it could use what it has lent: " + Message(saving_),
                 "set run_dir to a folder that it can write");
    }
  }

 private:
  // A backend's programs go on sending when its agent has stopped, so it keeps its slice.
  bool hands_back() const { return host_.kind == gossip::Card::KIND_SLB; }

  void Poll() {
    const Time now = host_.now();
    if (!socket_ && !limiters_.empty() && now >= next_bind_) Listen(now);
    if (socket_ && introducers_.empty()) StartIntroducers();
    limiters_.Poll(now);
    Flush();
    for (size_t place = 0; place < introducers_.size(); ++place) {
      introducers_[place]->SetPaused(limiters_.empty());
      introducers_[place]->SetNeeded(!limiters_.Hears(place, now));
    }
    LogViews(now);
    if (!limiters_.empty() && !has_left_) timer_.After(limiters_.next_poll() - host_.now());
  }

  void Listen(Time now) {
    next_bind_ = now + 1s;
    StatusOr<UdpSocket> socket =
        UdpSocket::Bind({settings_.ControlEndpoint().address, settings_.limit_port});
    if (!socket.ok() && socket.status() != listening_) spdlog::error(Message(socket.status()));
    listening_ = socket.status();
    if (!socket.ok()) return;
    if (host_.on_listening) host_.on_listening(settings_.limit_port);
    socket_.emplace(
        thread_.loop(), *std::move(socket), keyring_,
        [this](std::string_view bytes) { limiters_.OnDatagram(bytes, host_.now()); },
        [this] { Flush(); });
  }

  void StartIntroducers() {
    gossip::Card own;
    own.set_incarnation(self_.value());
    own.set_name(settings_.name);
    own.set_kind(host_.kind);
    own.set_public_key(keyring_.public_key());
    for (size_t place = 0; place < settings_.controllers.size(); ++place) {
      Introducer::Hooks hooks{own, {IpAddress(), settings_.limit_port}};
      if (host_.before_dialling)
        hooks.before_dialling = std::bind_front(host_.before_dialling, place);
      hooks.on_card = [this, place, list = list_number_](gossip::Card card) {
        thread_.loop().Post([this, place, list, card = std::move(card)] {
          if (list == list_number_) limiters_.SetServer(place, card, host_.now());
        });
      };
      introducers_.push_back(std::make_unique<Introducer>(settings_.controllers[place],
                                                          settings_.credentials, std::move(hooks)));
    }
  }

  void Flush() {
    const Time now = host_.now();
    saving_ = loan_file_.Save(limiters_.Loans(now));
    const bool leaves = left_ != nullptr && (limiters_.settled() || now >= leave_by_);
    constexpr int kFarewells = 8;  // Nothing answers them.
    for (int i = 0; leaves && i < kFarewells; ++i) limiters_.SayFarewell();
    const std::vector<Sealed> output = limiters_.TakeOutput();
    if (socket_ && !has_left_) socket_->Send(output);
    if (!leaves) return;
    has_left_ = true;
    std::exchange(left_, nullptr)->Notify();
  }

  void LogViews(Time now) {
    if (now < next_log_ || leave_by_ != Time()) return;
    next_log_ = now + 500ms;
    for (const auto& [team, status] : limiters_.Status(now)) {
      if (std::exchange(logged_views_[team], status.view()) == status.view()) continue;
      if (status.view().empty()) {
        spdlog::warn("limits of {}: no view, so it keeps 1/{}", team, status.team_size());
      } else {
        spdlog::info("limits of {}: view {}, with {} of {} limiters", team, status.view(),
                     status.view_size(), status.team_size());
      }
    }
  }

  MemberSettings settings_;
  const Host& host_;
  const Incarnation self_;
  Keyring keyring_;
  LoanFile loan_file_;
  LimiterSet limiters_;
  std::vector<TeamPlan> plans_;
  Status listening_;
  Status saving_;
  Time next_bind_;
  Time next_log_;
  std::map<std::string, std::string> logged_views_;
  uint64_t list_number_ = 0;
  absl::Notification* left_ = nullptr;
  Time leave_by_;
  bool has_left_ = false;
  LoopThread thread_;
  EventLoop::Timer timer_{thread_.loop(), [this] { Poll(); }};
  std::optional<GossipSocket> socket_;
  std::vector<std::unique_ptr<Introducer>> introducers_;
};

LimitDriver::LimitDriver(const MemberSettings& settings, Incarnation self, Host host)
    : settings_(settings), self_(self), host_(std::move(host)) {}

LimitDriver::~LimitDriver() = default;

// Most assignments change nothing here, and those need not wait for the thread.
void LimitDriver::SetTeams(const std::vector<LimiterSet::Team>& teams) {
  std::string text;
  for (const auto& [plan, meters] : teams) {
    text += fmt::format("{} {} {} {} {}\n", plan.name, plan.size, plan.rank, plan.interval.count(),
                        fmt::ptr(meters.get()));
    for (const v1::Limit& limit : plan.limits) text += limit.name() + FormatLimit(limit) + "\n";
  }
  if (text == std::exchange(last_teams_, text)) return;
  if (!running_) running_ = std::make_unique<Running>(settings_, self_, host_);
  running_->Call([&] { running_->SetTeams(teams); });
}

void LimitDriver::SetControllers(const std::vector<HostPort>& controllers) {
  settings_.controllers = controllers;
  if (running_) running_->Call([&] { running_->SetControllers(controllers); });
}

void LimitDriver::Leave() {
  if (!running_) return;
  absl::Notification done;
  running_->Call([&] { running_->Leave(done); });
  done.WaitForNotification();
}

void LimitDriver::Collect(Metrics& metrics) {
  if (running_) running_->Call([&] { running_->Collect(metrics); });
}

void LimitDriver::Examine(Findings& findings) {
  if (running_) running_->Call([&] { running_->Examine(findings); });
}

}  // namespace beaver::ratelimit
