#include "tests/limit_sim/mishaps.h"

namespace beaver::limit_sim {
namespace {

class Mishaps {
 public:
  Mishaps(World& world, const Setup& setup) : world_(world), setup_(setup), random_(~setup.seed) {}

  void MoveDemand(bool overloads) {
    const int busy = std::array{1, 2, 1 + setup_.limiters / 10, setup_.limiters}[Below(4)];
    const double total = overloads ? 3 : std::array{0.5, 1.1, 3.0, 20.0}[Below(4)];
    const int first = Below(setup_.limiters);
    world_.SetAllDemand(0);
    for (int i = 0; i < busy; ++i) world_.SetDemand((first + i) % setup_.limiters, total / busy);
  }

  void Strike() {
    switch (Below(9)) {
      case 0:
        for (int i = Below(setup_.limiters); i >= 0; --i) world_.Cut(Node(), Node());
        break;
      case 1:
        for (int i = Below(setup_.limiters); i >= 0; --i) world_.CutOneWay(Node(), Node());
        break;
      case 2:
        Partition();
        break;
      case 3:
        world_.Cut(Server(), Server());
        break;
      case 4:
        world_.Crash(Below(2) == 0 ? Server() : Node());
        break;
      case 5:
        world_.Start(Below(4) == 0 ? Server() : Node());  // At once after its crash.
        break;
      case 6:
        world_.SetLoss(Below(2) * 0.25);
        break;
      default:
        Mend();
    }
  }

  void Mend() {
    world_.Heal();
    for (int node = 0; node < world_.size(); ++node) {
      if (!world_.IsUp(node)) world_.Start(node);
    }
  }

  int Below(int bound) { return static_cast<int>(random_() % bound); }

 private:
  int Node() { return Below(world_.size()); }
  int Server() { return world_.ServerNode(Below(setup_.servers)); }

  void Partition() {
    const int percent = 10 + Below(50);
    std::vector<int> side;
    for (int node = 0; node < world_.size(); ++node) {
      if (Below(100) < percent) side.push_back(node);
    }
    world_.Isolate(side);
  }

  World& world_;
  const Setup& setup_;
  std::mt19937_64 random_;
};

}  // namespace

void RunMishaps(World& world, const Setup& setup, Nanos time) {
  Mishaps mishaps(world, setup);
  while (time > 0s) {
    if (mishaps.Below(3) != 0) mishaps.MoveDemand(false);
    if (mishaps.Below(4) != 0) mishaps.Strike();
    const Nanos pause = World::kStep * (1 + mishaps.Below(300));
    world.Run(pause);
    time -= pause;
  }
  mishaps.Mend();
  world.SetLoss(0);
  mishaps.MoveDemand(true);
}

}  // namespace beaver::limit_sim
