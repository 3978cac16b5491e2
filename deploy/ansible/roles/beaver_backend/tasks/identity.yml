---
- name: Take the role
  ansible.builtin.set_fact:
    beaver_host_role: backend
    beaver_host_settings: "{{ own | combine(beaver_backend_settings) }}"
  vars:
    own:
      controller: "{{ beaver_controller_addresses }}"
      interfaces: "{{ beaver_backend_interfaces }}"
