---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Remove the agent
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: remove
