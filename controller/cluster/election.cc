#include "controller/cluster/election.h"

#include <absl/strings/numbers.h>
#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr std::chrono::seconds kLeaseLifetime = 2s;  // The least that etcd grants by default.
constexpr Nanos kElectionInterval = 200ms;
constexpr std::string_view kCandidates = "controllers/";  // Then NAME/LEASE.
constexpr const char* kLeadingKey = "leading";
constexpr Nanos kEtcdSettling = 10s;

std::string CandidateName(const EtcdClient::Entry& entry) {
  const std::string tail = entry.key.substr(kCandidates.size());
  return tail.substr(0, tail.find('/'));
}

}  // namespace

Election::Election(EtcdClient& etcd, std::string name, std::string address)
    : etcd_(etcd),
      name_(std::move(name)),
      address_(std::move(address)),
      thread_(std::in_place, kElectionInterval, [this] { Note(Step()); }) {}

std::optional<EtcdClient::Fence> Election::Term() {
  const absl::MutexLock lock(&mutex_);
  return !resigning_ && SteadyClock::now() < lease_end_ ? term_ : std::nullopt;
}

void Election::Resign() {
  const absl::MutexLock lock(&mutex_);
  resigning_ = true;
}

void Election::Withdraw() {
  Resign();
  thread_.reset();
  Resign();                         // Its last step may have finished the one above, and won again.
  FinishResigning().IgnoreError();  // Or the lease expires.
}

std::vector<v1::ControllerStatus> Election::Controllers() {
  const absl::MutexLock lock(&mutex_);
  std::vector<v1::ControllerStatus> controllers = controllers_;
  if (!controllers.empty()) controllers.front().set_leader(SteadyClock::now() < lease_end_);
  return controllers;
}

Status Election::Problem() {
  const absl::MutexLock lock(&mutex_);
  return problem_;
}

void Election::Note(const Status& problem) {
  const absl::MutexLock lock(&mutex_);
  if (!problem.ok() && problem != problem_) spdlog::warn(Message(problem));
  problem_ = problem;
}

Status Election::FinishResigning() {
  if (const absl::MutexLock lock(&mutex_); !resigning_) return OkStatus();
  if (claimed_)
    etcd_.Write(std::exchange(claimed_, std::nullopt), {{kLeadingKey, std::nullopt}}).IgnoreError();
  if (lease_.id != 0) RETURN_IF_ERROR(etcd_.Revoke(lease_.id));
  lease_ = {};
  const absl::MutexLock lock(&mutex_);
  term_.reset();
  resigning_ = false;
  return OkStatus();
}

Status Election::Step() {
  RETURN_IF_ERROR(FinishResigning());
  const auto start = SteadyClock::now();  // etcd counts the lease from some later moment.
  RETURN_IF_ERROR(HoldLease());
  const uint64_t earlier_raft_term = raft_term_;
  ASSIGN_OR_RETURN(auto entries, etcd_.List(std::string(kCandidates), &raft_term_));
  if (earlier_raft_term != 0 && earlier_raft_term != raft_term_)
    etcd_settled_ = SteadyClock::now() + kEtcdSettling;
  std::ranges::sort(entries, {}, &EtcdClient::Entry::created);
  bool leads = false;
  if (!entries.empty() && entries.front().key == key_) {
    ASSIGN_OR_RETURN(leads, TakeTurn({key_, entries.front().created}));
  } else if (!entries.empty()) {
    WatchLeader(entries.front(), entries.size() > 1 && entries[1].key == key_);
  }
  Observe(entries, leads, start + lease_.lifetime - lease_.lifetime / 16);
  return OkStatus();
}

// A lease that is being renewed always has more than a second left.
void Election::WatchLeader(const EtcdClient::Entry& first, bool is_next) {
  last_first_ = CandidateName(first);
  lost_lease_ = false;
  int64_t lease = 0;
  last_first_ran_out_ = is_next &&
                        absl::SimpleHexAtoi(first.key.substr(first.key.rfind('/') + 1), &lease) &&
                        etcd_.TimeLeft(lease).value_or(kLeaseLifetime) == 0s;
}

// Returns whether it leads. An etcd that is out of space must not keep it from that.
StatusOr<bool> Election::TakeTurn(const EtcdClient::Fence& term) {
  if (claimed_) return true;
  if (!turn_at_) {
    ASSIGN_OR_RETURN(const bool wait, MayStillBeLed());
    turn_at_ = SteadyClock::now() + (wait ? lease_.lifetime : 0s);
  }
  if (SteadyClock::now() < *turn_at_) return false;
  const Status noted = etcd_.Write(term, {{kLeadingKey, name_}});
  if (!absl::IsResourceExhausted(noted)) RETURN_IF_ERROR(noted);
  claimed_ = term;
  last_first_.clear();
  return true;
}

// With no note of who leads, and its own lease gone too, etcd may have lost its data.
StatusOr<bool> Election::MayStillBeLed() {
  ASSIGN_OR_RETURN(const auto notes, etcd_.List(kLeadingKey));
  if (notes.empty()) return lost_lease_ && !last_first_.empty();
  const std::string& leader = notes.front().value;
  return leader != name_ &&
         !(leader == last_first_ && last_first_ran_out_ && SteadyClock::now() >= etcd_settled_);
}

Status Election::HoldLease() {
  if (lease_.id != 0) {
    ASSIGN_OR_RETURN(lease_, etcd_.Renew(lease_.id));
    if (lease_.lifetime != 0s) return OkStatus();
    lost_lease_ = true;
    last_first_ran_out_ = false;
    lease_ = {};
    const absl::MutexLock lock(&mutex_);
    term_.reset();
  }
  turn_at_.reset();
  claimed_.reset();
  ASSIGN_OR_RETURN(lease_, etcd_.Grant(kLeaseLifetime));
  key_ = fmt::format("{}{}/{:x}", kCandidates, name_, lease_.id);
  return etcd_.Write(EtcdClient::Fence{key_, 0}, {{key_, address_}}, lease_.id);
}

void Election::Observe(const std::vector<EtcdClient::Entry>& entries, bool leads,
                       SteadyClock::time_point lease_end) {
  const absl::MutexLock lock(&mutex_);
  if (std::ranges::count(entries, key_, &EtcdClient::Entry::key) == 0) resigning_ = true;
  term_ = leads ? claimed_ : std::nullopt;
  lease_end_ = lease_end;
  controllers_.clear();
  for (const EtcdClient::Entry& entry : entries) {
    const std::string name = CandidateName(entry);
    // One that has restarted has two keys for a moment.
    if (std::ranges::count(controllers_, name, &v1::ControllerStatus::name) != 0) continue;
    controllers_.emplace_back().set_name(name);
    controllers_.back().set_address(entry.value);
  }
}

}  // namespace beaver::controller
