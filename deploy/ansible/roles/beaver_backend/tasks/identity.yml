---
- name: Take the role
  ansible.builtin.set_fact:
    beaver_host_role: backend
    beaver_host_settings: "{{ own | combine(beaver_backend_settings, log if beaver_backend_log else {}) }}"
  vars:
    own:
      controller: "{{ beaver_controller_addresses }}"
      interfaces: "{{ beaver_backend_interfaces }}"
    log:
      recorders: "{{ beaver_backend_settings.recorders | default([{'kind': 'kernel'}]) + [{'kind': 'log', 'tls': 'site.pem'} | combine(beaver_backend_log)] }}"
