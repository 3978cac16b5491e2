#include "controller/cluster/election.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr std::chrono::seconds kLeaseLifetime = 2s;  // The least that etcd grants by default.
constexpr Nanos kElectionInterval = 200ms;
constexpr std::string_view kCandidates = "controllers/";  // Then NAME/LEASE.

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
  Resign();  // Its last step may have finished the one above, and won again.
  if (lease_.id != 0) etcd_.Revoke(std::exchange(lease_, {}).id).IgnoreError();  // Or it expires.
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
  ASSIGN_OR_RETURN(auto entries, etcd_.List(std::string(kCandidates)));
  Observe(std::move(entries), start + lease_.lifetime - lease_.lifetime / 16);
  return OkStatus();
}

Status Election::HoldLease() {
  if (lease_.id != 0) {
    ASSIGN_OR_RETURN(lease_, etcd_.Renew(lease_.id));
    if (lease_.lifetime != 0s) return OkStatus();
  }
  ASSIGN_OR_RETURN(lease_, etcd_.Grant(kLeaseLifetime));
  key_ = fmt::format("{}{}/{:x}", kCandidates, name_, lease_.id);
  return etcd_.Write({key_, 0}, {{key_, address_}}, lease_.id);
}

void Election::Observe(std::vector<EtcdClient::Entry> entries, SteadyClock::time_point lease_end) {
  std::ranges::sort(entries, {}, &EtcdClient::Entry::created);
  const absl::MutexLock lock(&mutex_);
  if (std::ranges::count(entries, key_, &EtcdClient::Entry::key) == 0) resigning_ = true;
  term_.reset();
  if (!entries.empty() && entries.front().key == key_) term_ = {key_, entries.front().created};
  lease_end_ = lease_end;
  controllers_.clear();
  for (const EtcdClient::Entry& entry : entries) {
    const std::string tail = entry.key.substr(kCandidates.size());
    const std::string name = tail.substr(0, tail.find('/'));
    // One that has restarted has two keys for a moment.
    if (std::ranges::count(controllers_, name, &v1::ControllerStatus::name) != 0) continue;
    controllers_.emplace_back().set_name(name);
    controllers_.back().set_address(entry.value);
  }
}

}  // namespace beaver::controller
