---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Compare the versions
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: outdated

# Traffic does not depend on a controller. One of several hands over as it stops.
- name: Upgrade the controller
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: upgrade
  when: beaver_host_outdated
