#include "tests/standby_sim/world.h"

#include <map>
#include <random>

#include "controller/fleet/standby_shards.h"
#include "shipping/cut_index.h"
#include "shipping/noted_cuts.h"

namespace beaver::standby_sim {
namespace {

using controller::StandbyShards;

constexpr Nanos kLinkDelay = 13ms;
constexpr Nanos kCutInterval = 5ms;
constexpr Nanos kSettling = 20s;  // For the controller to find the last common cut.

class World {
 public:
  explicit World(const Scenario& scenario)
      : scenario_(scenario), random_(scenario.seed), shards_(scenario.shards) {
    config_.mutable_pairing();
    config_.mutable_site()->set_stage(v1::SITE_STAGE_STANDBY);
    for (size_t i = 0; i < shards_.size(); ++i) {
      v1::Backend& backend = *config_.add_backends();
      backend.set_name(std::to_string(i));
      backend.mutable_partner()->set_name("p");
      roster_.backends.push_back({.name = backend.name(), .incarnation = Incarnation(i + 1)});
    }
  }

  Report Run() {
    RestartController();
    Round(SnapshotId(1));
    // The controller has then seen nothing, so it must ask.
    if (!scenario_.calm) After(scenario_.duration + 1ms, [this] { RestartController(); });
    while (!events_.empty() && events_.begin()->first < scenario_.duration + kSettling) {
      auto event = events_.extract(events_.begin());
      now_ = event.key();
      event.mapped()();
    }
    const auto common = std::find_if(cuts_.rbegin(), cuts_.rend(), [&](const auto& cut) {
      return std::ranges::all_of(shards_,
                                 [&](const Shard& shard) { return Has(shard, cut.first); });
    });
    if (common != cuts_.rend() && controller_.watermark() != common->first)
      Violate(fmt::format("the watermark stays at {}, but every shard has {}",
                          controller_.watermark().value(), common->first.value()));
    return report_;
  }

 private:
  struct Shard {
    shipping::NotedCuts noted;
    shipping::CutIndex stored;
    uint64_t writes = 0;
    Nanos link_free{};  // The stream keeps its order.
    SnapshotId applied;
  };
  // What is true of an id.
  struct Truth {
    Nanos time;
    bool accepted;
    std::vector<uint64_t> writes;
  };

  void After(Nanos delay, std::function<void()> action) {
    events_.emplace(now_ + delay, std::move(action));
  }
  bool Mishap(double chance) {
    return !scenario_.calm && static_cast<double>(random_() >> 11) < chance * 0x1p53;
  }
  Nanos UpTo(Nanos limit) { return Nanos(random_() % limit.count()); }
  // Over all shards, about as often as in a group of four.
  bool ShardMishap(double chance) {
    return Mishap(chance * 4 / static_cast<double>(std::max<size_t>(shards_.size(), 4)));
  }
  void Violate(const std::string& what) {
    if (report_.violation.empty())
      report_.violation = fmt::format("at {}: {}", FormatDuration(now_), what);
  }
  static bool Has(const Shard& shard, SnapshotId id) {
    return shard.stored.Find(id).value_or(shipping::StoredCut()).ids.last == id;
  }

  void Carry(const std::function<void()>& deliver) {
    if (!ShardMishap(0.05)) After(50us + UpTo(ShardMishap(0.02) ? 30ms : 100us), deliver);
  }

  // A rejected id finds the shards at different moments of the chain.
  void Round(SnapshotId id) {
    if (now_ >= scenario_.duration) return;
    const auto write = [this] { ++shards_[random_() % shards_.size()].writes; };
    for (int i = 0; i < 5; ++i) write();
    Truth& truth = cuts_[id] = {now_, !Mishap(0.1)};
    for (size_t i = 0; i < shards_.size(); ++i) {
      if (!truth.accepted) write();
      truth.writes.push_back(shards_[i].writes);
      if (!ShardMishap(0.05))
        Ship(i, shards_[i].noted.Note({{id, id}, {"", shards_[i].writes}, now_}));
    }
    if (truth.accepted)
      accepted_ = {accepted_.last.Next() == id ? std::max(accepted_.first, SnapshotId(1)) : id, id};
    for (size_t i = 0; truth.accepted && i < shards_.size(); ++i) {
      After(300us, [this, i, ids = accepted_] {
        Carry([this, i, ids] { Ship(i, shards_[i].noted.Accept(ids)); });
      });
    }
    if (Mishap(0.003)) RestartController();
    After(kCutInterval, [this, id] { Round(id.Next()); });
  }

  // A link that is cut holds all up. If its stream ends meanwhile, the cuts in it are lost.
  void Ship(size_t index, const std::vector<shipping::NotedCut>& cuts) {
    if (cuts.empty() || ShardMishap(0.02)) return;
    Shard& shard = shards_[index];
    const Nanos sync = 200us + UpTo(400us);
    shard.link_free =
        std::max(shard.link_free, now_ + kLinkDelay + sync + (ShardMishap(0.003) ? UpTo(1s) : 0ns));
    if (shard.link_free > scenario_.duration + kLinkDelay) return;
    After(shard.link_free - now_, [this, index, cuts] {
      for (const shipping::NotedCut& cut : cuts)
        shards_[index].stored.Add({cut.ids, {0, cut.position.offset}});
      SendDurable(index, controller::Watermark::kAnyId);
    });
  }

  void SendDurable(size_t index, SnapshotId highest) {
    const std::optional<IdRun> run = shards_[index].stored.RunUpTo(highest);
    if (!run) return;
    Carry([this, datagram = Datagram{{}, {}, Incarnation(index + 1), *run, Durable{}}] {
      controller_.OnDurable(datagram, ControllerTime(now_));
      PollAfter(10us);
    });
  }

  void RestartController() {
    controller_ = {};
    controller_.Reset({.generation = Generation(1)}, config_, roster_, ControllerTime(now_));
    PollAfter(0ns);
  }

  void PollAfter(Nanos delay) {
    if (now_ + delay >= next_poll_) return;
    next_poll_ = now_ + delay;
    After(delay, [this] {
      if (now_ != next_poll_) return;
      next_poll_ = Nanos::max();
      controller::Outbox out;
      controller_.Poll(ControllerTime(now_), out);
      for (const auto& [to, datagram] : out.datagrams) {
        Carry([this, index = datagram.member.value() - 1,
               order = std::get<ApplyUpTo>(datagram.body)] { Obey(index, order); });
      }
      PollAfter(controller_.NextPoll() - ControllerTime(now_));
    });
  }

  void Obey(size_t index, ApplyUpTo order) {
    if (order.asks_about != SnapshotId()) {
      SendDurable(index, order.asks_about);
      SendDurable(index, controller::Watermark::kAnyId);
    }
    if (scenario_.lowest_latest) {
      order.watermark = std::ranges::min_element(shards_, {}, [](const Shard& one) {
                          return one.stored.last_id();
                        })->stored.last_id();
    }
    if (order.watermark <= shards_[index].applied) return;
    shards_[index].applied = order.watermark;
    report_.lag.Add(now_ - cuts_.at(order.watermark).time - kLinkDelay);
    if (order.watermark > std::exchange(audited_, std::max(audited_, order.watermark)))
      Audit(order.watermark);
  }

  void Audit(SnapshotId watermark) {
    ++report_.watermarks;
    const Truth& truth = cuts_.at(watermark);
    if (!truth.accepted) Violate(fmt::format("the watermark {} was rejected", watermark.value()));
    for (size_t i = 0; i < shards_.size(); ++i) {
      if (shards_[i].stored.Find(watermark).value_or(shipping::StoredCut()).place.offset ==
              truth.writes[i] &&
          Has(shards_[i], watermark))
        continue;
      Violate(fmt::format("shard {} has a gap at the watermark {}", i, watermark.value()));
    }
  }

  const Scenario scenario_;
  std::mt19937_64 random_;
  Nanos now_{};
  std::multimap<Nanos, std::function<void()>> events_;
  std::vector<Shard> shards_;
  std::map<SnapshotId, Truth> cuts_;
  IdRun accepted_;
  v1::Group config_;
  controller::Roster roster_;
  StandbyShards controller_;
  Nanos next_poll_ = Nanos::max();
  SnapshotId audited_;
  Report report_;
};

}  // namespace

Report Simulate(const Scenario& scenario) { return World(scenario).Run(); }

}  // namespace beaver::standby_sim
