---
- name: Install BIRD
  ansible.builtin.apt:
    name: bird2
    install_recommends: false
  register: beaver_slb_bird

- name: Configure BIRD
  when: not (ansible_check_mode and beaver_slb_bird.changed)
  block:
    - name: Write BIRD's configuration
      ansible.builtin.template:
        src: bird.conf.j2
        dest: /etc/bird/bird.conf
        group: bird
        mode: "0640"
        backup: true
        validate: bird -p -c %s
      diff: false
      register: beaver_slb_bird_configuration

    - name: Run BIRD
      ansible.builtin.systemd:
        name: bird
        enabled: true
        state: "{{ 'reloaded' if beaver_slb_bird_configuration.changed else 'started' }}"
