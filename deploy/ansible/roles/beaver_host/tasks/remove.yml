---
# The package stops its daemon, and a backend's undoes the changes to the host.
- name: Remove the daemon's package
  ansible.builtin.apt:
    name: "{{ beaver_host_daemon }}"
    state: absent
    purge: true

- name: Remove the daemon's files
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - /etc/beaver/{{ beaver_host_role }}.yaml
    - /etc/beaver/{{ beaver_host_role }}.pem
    - /etc/beaver/{{ 'site' if beaver_host_role == 'backend' else beaver_host_role }}.pem
    - /etc/systemd/system/{{ beaver_host_daemon }}.service.d
    - /etc/sysctl.d/60-{{ beaver_host_daemon }}.conf
    - /var/lib/{{ beaver_host_daemon }}

- name: Find the backups of its files
  ansible.builtin.find:
    paths: /etc/beaver
    patterns: "{{ [beaver_host_role + '.yaml.*~'] + (['services.yaml.*~'] if beaver_host_role == 'controller' else []) }}"
  register: beaver_host_backups

- name: Remove them
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ beaver_host_backups.files | map(attribute='path') | list }}"

- name: Look for another role on this host
  ansible.builtin.find:
    paths: /usr/bin
    patterns: [beaver-slb, beaver-backend, beaver-controller]
  register: beaver_host_others

- name: Remove the shared packages
  ansible.builtin.apt:
    name: "{{ beaver_host_packages }}"
    state: absent
    purge: true
  when: beaver_host_others.matched == 0
