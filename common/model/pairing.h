// The keys of services.yaml that pair a group with one at another site.
#pragma once

#include <string>

#include "beaver/v1/services.pb.h"
#include "common/yaml_file.h"

namespace beaver {

// Reads "primary_of", "standby_of" and "cut_interval", and each backend's "partner", once the group
// has its backends.
void ReadPairing(const YamlValue& entry, v1::Group& group);

// As in "standby_of: db", one for each key.
std::vector<std::string> FormatPairing(const v1::Pairing& pairing);
// As in "{name: db0, address: 192.0.2.1:7425}", or "none".
std::string FormatPartner(const v1::Partner& partner);

}  // namespace beaver
