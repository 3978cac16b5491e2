# What "cmake --install" puts beside libbeaver. Each component is one Debian package.

set(units lib/systemd/system)
set(documents ${CMAKE_INSTALL_DATAROOTDIR}/doc)
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/man)

function(beaver_install_manual name program section component)
  set(page ${PROJECT_BINARY_DIR}/man/${name}.${section})
  add_custom_command(OUTPUT ${page}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/make-manual ${program} ${section} ${PROJECT_VERSION} ${page}
    DEPENDS make-manual ${program})
  add_custom_target(${name}-manual ALL DEPENDS ${page})
  install(FILES ${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section} COMPONENT ${component})
endfunction()

function(beaver_install_program name section component)
  install(TARGETS ${name} COMPONENT ${component})
  beaver_install_manual(${name} $<TARGET_FILE:${name}> ${section} ${component})
  if(NOT name STREQUAL beaver-redis)
    install(FILES completion.bash RENAME ${name} COMPONENT ${component}
      DESTINATION ${CMAKE_INSTALL_DATAROOTDIR}/bash-completion/completions)
  endif()
endfunction()

foreach(role slb backend controller)
  set(daemon beaver-${role})
  beaver_install_program(${daemon} 8 ${daemon})
  install(FILES systemd/${daemon}.service DESTINATION ${units} COMPONENT ${daemon})
  install(FILES examples/${role}.yaml DESTINATION ${documents}/${daemon}/examples COMPONENT ${daemon})
endforeach()
beaver_install_program(beaver-redis 1 beaver-backend)
install(PROGRAMS ../backend-xdp/recipes/beaver-postgres TYPE BIN COMPONENT beaver-backend)
beaver_install_manual(beaver-postgres
  ${PROJECT_SOURCE_DIR}/backend-xdp/recipes/beaver-postgres 1 beaver-backend)

install(FILES examples/services.yaml examples/hardware-timestamps.conf examples/60-beaver-ptp.rules
  DESTINATION ${documents}/beaver-controller/examples COMPONENT beaver-controller)
install(FILES systemd/beaver-snapshot@.service systemd/beaver-snapshot@.timer
  DESTINATION ${units} COMPONENT beaver-controller)
install(PROGRAMS systemd/beaver-periodic-snapshot TYPE BIN COMPONENT beaver-controller)
beaver_install_manual(beaver-periodic-snapshot
  ${CMAKE_CURRENT_SOURCE_DIR}/systemd/beaver-periodic-snapshot 1 beaver-controller)

beaver_install_program(beaverctl 1 beaverctl)
beaver_install_program(beaver-lab 8 beaverctl)
install(DIRECTORY ../proto/beaver DESTINATION ${CMAKE_INSTALL_DATAROOTDIR}/beaver/proto COMPONENT beaverctl)
install(PROGRAMS ../tools/examples/subscribe.py DESTINATION ${documents}/beaverctl/examples COMPONENT beaverctl)
install(DIRECTORY ansible monitoring wireshark DESTINATION ${CMAKE_INSTALL_DATAROOTDIR}/beaver
  USE_SOURCE_PERMISSIONS COMPONENT beaverctl PATTERN pki EXCLUDE)

install(FILES systemd/beaver.sysusers RENAME beaver.conf DESTINATION lib/sysusers.d COMPONENT beaver-common)
install(FILES systemd/beaver.tmpfiles RENAME beaver.conf DESTINATION lib/tmpfiles.d COMPONENT beaver-common)
install(FILES ../README.md ../CONTRIBUTING.md DESTINATION ${documents}/beaver-common COMPONENT beaver-common)
install(DIRECTORY ../docs DESTINATION ${documents}/beaver-common COMPONENT beaver-common)
