find_package(OpenSSL REQUIRED)
find_package(ZLIB REQUIRED)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)

beaver_library(beaver_shipping FOLDERS . DEPS beaver_protocol OpenSSL::SSL ZLIB::ZLIB PkgConfig::ZSTD)
beaver_test(shipping_test FOLDERS . DEPS beaver_shipping)
