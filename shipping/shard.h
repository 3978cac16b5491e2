#pragma once

#include <memory>
#include <optional>

#include "proto/wire/datagram.h"
#include "shipping/applier.h"
#include "shipping/partner_listener.h"
#include "shipping/sender.h"

namespace beaver::shipping {

// One backend's shard, in whichever role its site has: it ships its log, or stores and applies its
// partner's. Use it on the loop only.
class Shard {
 public:
  struct Settings {
    Path folder;  // For the store, and for copies on their way.
    uint16_t port = 0;
    std::shared_ptr<CredentialsFile> credentials;
    Retention retention;
  };

  // Each runs on the loop.
  struct Events {
    PeerListener on_peer;
    std::function<void()> on_change;  // Describe has news.
    std::function<void(IdRun, const Durable&)> send_durable;
  };

  static StatusOr<std::unique_ptr<Shard>> Open(EventLoop& loop, Settings settings,
                                               SourceMaker make_source, TargetMaker make_target,
                                               Events events);
  ~Shard();

  void Follow(const std::optional<ShardPlan>& plan);
  // Every second or so.
  void Check();

  // At a primary.
  bool ships() const { return sender_.has_value(); }
  void Note(NotedCut cut);
  void NoteNoCut(const Status& why);
  void OnAccepted(IdRun ids);

  // At a standby.
  void OnApplyUpTo(const ApplyUpTo& order);
  v1::CutAnswer Answer(const v1::CutQuestion& question) const;
  SnapshotId promoted() const { return applier_ ? applier_->promoted() : SnapshotId(); }

  void Describe(v1::ShardReport& report);

 private:
  Shard(EventLoop& loop, Settings settings, SourceMaker make_source, TargetMaker make_target,
        Events events, UniqueFd socket);

  void Start();
  Status OpenStore(const v1::LogStoreState* known = nullptr);
  void SendDurable(SnapshotId highest);
  void RemoveStoreOnceOld() const;
  Path StoreFolder() const { return settings_.folder / "log"; }

  EventLoop& loop_;
  const Settings settings_;
  const SourceMaker make_source_;
  const TargetMaker make_target_;
  const Events events_;
  const std::function<void()> post_change_ = [this] { loop_.Post(events_.on_change); };
  const PeerListener post_peer_ = [this](const v1::SiteState& peer) {
    loop_.Post([this, peer] { events_.on_peer(peer); });
  };

  std::optional<ShardPlan> plan_;
  StreamState stream_{post_change_};
  NotedCuts noted_;
  Status cuts_work_;
  SteadyClock::time_point last_noted_;
  std::optional<Sender> sender_;
  Status store_works_;
  std::unique_ptr<LogStore> store_;
  std::optional<Applier> applier_;
  PartnerListener listener_;
};

}  // namespace beaver::shipping
